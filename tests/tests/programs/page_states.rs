//! What the page makes of states that are costly to bring about, such as forty channels.
//!
//! A real studio serves the page and one channel's status. A script in the page then answers the
//! page's requests with forty copies of that status, which each step alters.

use grainline_tests::Lab;
use grainline_tests::browser::Browser;
use grainline_tests::studio::Studio;
use serde_json::json;

const ONE_CHANNEL: &str = r#"version = 1
[[channel]]
name = "a"
from = "bars"
format = "160x90p25"
audio = "tone"
to = "127.0.0.1:5204"
"#;

#[test]
fn the_page_fits_forty_channels_and_shows_each_state_truly() {
    let lab = Lab::live();
    lab.write("s.toml", ONE_CHANNEL);
    let studio = Studio::start(&lab);
    let channel = studio.wait_for("a", |channel| {
        channel["state"] == "live"
            && channel["essences"]["video"] == "ok"
            && channel["essences"]["audio"] == "ok"
            && channel["senders"][0]["essences"] == channel["essences"]
    });

    let browser = Browser::open(&lab, &format!("{}/", studio.url));
    let arguments = json!([studio.get("api/status"), channel]);
    let script = json!({"script": include_str!("page_states.js"), "args": arguments});
    browser.command("execute/sync", script);
    browser.wait_for_text("#banner", "40 live");

    fits_one_screen(&browser);
    fetches_only_visible_pictures(&browser);
    shows_meters(&browser);
    shows_faults(&browser);
    shows_what_is_not_sent(&browser);
    keeps_alarms_legible_on_a_tablet(&browser);
    shows_a_routed_flow(&browser);
    filters_the_log(&browser);
    claims_nothing_without_fresh_news(&browser);
}

/// Runs statements in the page, where `fake` is what page_states.js answers with.
fn run(browser: &Browser, statements: &str) {
    browser.ask(&format!("(() => {{ {statements} }})()"));
}

fn fits_one_screen(browser: &Browser) {
    for (width, height) in [(1920, 1080), (1280, 800), (768, 1024), (1024, 768)] {
        browser.resize(width, height);
        browser.wait_for(&format!(
            "innerWidth == {width} && boxes('.tile').length == 40 && boxes('.tile').every(box => \
             box.width > 100 && box.right <= {width} && box.bottom <= {height})"
        ));
    }
}

fn fetches_only_visible_pictures(browser: &Browser) {
    browser.wait_for("fake.pictures.has('c39/small.png')");
    browser.tap("#large");
    browser.wait_for_match("#wall:not(.compact)");

    run(browser, "fake.pictures.clear()");
    browser.wait_for("fake.pictures.get('c0/picture.png') >= 3");
    assert_eq!(browser.ask("fake.pictures.has('c39/picture.png')"), false);
    assert_eq!(browser.ask("fake.mostPicturesAtOnce"), 1);
}

fn shows_meters(browser: &Browser) {
    run(
        browser,
        "change(0, {levels_db: [-9]});
         change(1, {levels_db: Array(64).fill(-30), data_channels: [63, 64], captions: true});
         change(2, {has_video: false, format: null});",
    );
    browser.wait_for_match("[data-channel=c0] .bar:last-child[style*='--unlit: 15%']");
    browser.wait_for("boxes('[data-channel=c2] .kind')[0].height > 0");
    browser.wait_for_text("[data-channel=c2] .format", "2 ch audio");

    browser.tap("[data-channel=c1] .face");
    browser.wait_for("boxes('#detail .captions')[0]?.width > 0");
    browser.wait_for_text("#detail .scale", "−18");
    let marked = "[...document.querySelectorAll('#detail .bar.data')].map(bar => bar.textContent)";
    browser.wait_for(&format!("{marked}.join() == '63,64'"));
    let is_beside = "boxes('#detail .bar').every(bar => bar.width > 4 && bar.height > 20 && \
                     bar.left >= boxes('#detail .picture')[0].right)";
    browser.wait_for(&format!(
        "boxes('#detail .bar').length == 64 && {is_beside}"
    ));

    browser.tap("#detail .reset");
    browser.wait_for("fake.posts.includes('api/channels/c1/counters/reset')");
    browser.tap("#home");
}

/// None of these has an alarm, so each is shown from the channel's own keys.
fn shows_faults(browser: &Browser) {
    run(
        browser,
        "change(0, {essences: {video: 'ok', audio: 'missing', ancillary: 'off'}});
         change(1, {recording: true, recorder: {state: 'stalled', elapsed_seconds: 9}});
         change(2, {recording: true, recorder: {state: 'writing', elapsed_seconds: 3723}});
         change(3, {content: {black: true}});
         const [sender] = fake.status.channels[4].senders;
         sender.packets_lost = 1000;
         sender.since_reset.packets_lost = 7;
         sender.paths = [{up: true}, {up: false}];",
    );
    for (part, text) in [
        ("[data-channel=c0][data-fault] .fault", "Audio missing"),
        ("[data-channel=c0] .audio.critical", "Audio missing"),
        ("[data-channel=c1] .rec.critical", "REC stalled"),
        ("[data-channel=c1] .state", "critical"),
        ("[data-channel=c2] .rec.writing", "REC 1:02:03"),
        ("[data-channel=c3] .video.major", "Video black"),
        ("[data-channel=c4] .lost", "7"),
        ("[data-channel=c4] .paths.major", "1 of 2 up"),
        ("#strip[data-fault=critical]", "Audio missing"),
    ] {
        browser.wait_for_text(part, text);
    }
}

fn shows_what_is_not_sent(browser: &Browser) {
    run(
        browser,
        "const sender = (index) => fake.status.channels[index].senders[0];
         sender(6).paths = [{up: false}, {up: false}];
         change(6, {active_alarms: [alarm(3, 'critical', 'down', {channel: 'c6', path: 1})]});
         sender(7).essences.audio = 'missing';
         const {senders} = fake.status.channels[8];
         senders.push({...sender(8), essences: {video: 'missing', audio: 'off', ancillary: 'off'}});",
    );
    for (part, text) in [
        ("[data-channel=c6] .fault", "off air"),
        ("[data-channel=c6] .state.critical", "off air"),
        ("[data-channel=c6] .video.critical", "Video not sent"),
        ("#banner", "Channel 6 is off air"),
        ("[data-channel=c7] .fault", "Audio not sent"),
        ("[data-channel=c7] .video.good", "Video"),
        ("[data-channel=c8] .fault", "sender 2 off air"),
    ] {
        browser.wait_for_text(part, text);
    }
}

fn keeps_alarms_legible_on_a_tablet(browser: &Browser) {
    run(
        browser,
        "const text = 'receiver: it is missing; a held picture or black takes its place for now';
         const missing = (flow, id) => alarm(10 + id, 'critical', text, {stream: 'receiver', flow});
         change(0, {
           state: 'no signal', recording: true, recorder: {state: 'waiting'},
           essences: {video: 'missing', audio: 'missing', ancillary: 'missing'},
           active_alarms: ['video', 'audio', 'ancillary'].map(missing),
         });
         fake.status.ptp.locked = false;",
    );
    browser.wait_for_text("[data-channel=c0] .alarms", "Receiver, audio: it is");
    browser.wait_for_text("#ptp.neutral", "PTP not locked");

    for (width, height) in [(768, 1024), (1024, 768)] {
        browser.resize(width, height);
        browser.wait_for(&format!("innerWidth == {width}"));
        browser.wait_for("textBox('.tile .notice').bottom <= boxes('.tile .alarms')[0].top");
        browser.wait_for("new Set(boxes('.tile').map(box => Math.round(box.height))).size == 1");
        browser.wait_for(
            "['right', 'bottom'].every(side => textBox('#banner')[side] <= boxes('#banner')[0][side] + 2)",
        );
    }

    let blink = "(blink => (blink.pause(), blink.currentTime = 750, \
                 getComputedStyle(blink.effect.target, '::before').opacity))";
    let opacity = browser.ask(&format!("{blink}(document.getAnimations()[0])"));
    assert_eq!(opacity, "1");
}

fn shows_a_routed_flow(browser: &Browser) {
    run(
        browser,
        "const route = {label: 'Camera', node: 'A truck at the stadium', address: '239.100.10.1:20000'};
         change(3, {content: {frozen: true}, routes: {video: route, audio: route, ancillary: null}});
         location.hash = 'c3';",
    );
    browser.wait_for_text("[data-flow=video] .routing-health.major", "Frozen");
    browser.wait_for_text("[data-flow=audio] .routing-health.good", "OK");
    browser.wait_for_text(".routing-address", ":20000");
    browser.wait_for("textBox('.routing-address').right <= boxes('.routing-flow')[0].right");

    // The studio has no channel of this name, so no proxy comes.
    browser.wait_for_text(".proxy-note", "proxy");
    run(browser, "change(3, {state: 'stopped'})");
    browser.wait_for("document.querySelector('.proxy-note').textContent == ''");
}

fn filters_the_log(browser: &Browser) {
    browser.tap("#to-log");
    browser.wait_for_text("#log-count", "Showing 2 of 2 alarms. 5 older");
    // The one that started last comes first, though it was raised first.
    browser.wait_for_text("#log .lasted", "0:01:00");

    browser.keys("#filter-severity", "Major");
    browser.wait_for_text("#log-count", "Showing 1 of 2");
    browser.wait_for_text("#log .text", "Sender 2, audio, path 1: the second");

    browser.tap("#acknowledge-all");
    browser.wait_for("fake.posts.includes('api/alarms/acknowledge')");
    browser.tap("#home");
}

fn claims_nothing_without_fresh_news(browser: &Browser) {
    for (manner, cause) in [
        ("repeats", "stopped changing"),
        ("hangs", "does not answer"),
    ] {
        run(browser, "fake.manner = 'answers'");
        browser.wait_for_text("[data-channel=c5] .state.good", "live");

        run(browser, &format!("fake.manner = '{manner}'"));
        browser.wait_for_text("#banner", cause);
        browser.wait_for_text("[data-channel=c5] .state", "unknown");
        assert_eq!(browser.ask("boxes('.good, .bar, .writing').length"), 0);
    }
}
