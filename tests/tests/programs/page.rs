//! The page, in Chromium, on a running studio, by the keyboard alone.

use crate::studio::studio;
use grainline_tests::browser::Browser;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually};

const ENTER: &str = "\u{e007}";
const ESCAPE: &str = "\u{e00c}";

fn tile(name: &str, part: &str) -> String {
    format!(".tile[data-channel={name}] {part}")
}

fn element(selector: &str) -> String {
    format!("document.querySelector({selector:?})")
}

/// Presses a button, which must ask first with the safe choice focused, and presses `key` on that.
#[track_caller]
fn decline(browser: &Browser, button: &str, key: &str) {
    browser.keys(button, ENTER);
    browser.keys("dialog[role=alertdialog]:modal .cancel:focus", key);
    browser.wait_for(&format!("!{}", element("dialog")));
    browser.wait_for_match(&format!("{button}:focus"));
}

/// Presses a button, which must ask a question with these words, and agrees.
#[track_caller]
fn confirm(browser: &Browser, button: &str, question: &str) {
    browser.keys(button, ENTER);
    browser.wait_for_text("dialog p", question);
    browser.keys("dialog .proceed", ENTER);
}

#[test]
fn an_operator_sees_pictures_connects_records_and_is_alarmed() {
    let lab = Lab::live();
    let mut studio = studio(&lab, "");
    let browser = Browser::open(&lab, &format!("{}/", studio.url));

    watch_the_wall(&browser);
    replace_the_source(&browser, &studio);
    record(&browser, &studio, &lab);
    stop_a_sender(&browser, &studio);
    read_the_log(&browser, &studio);
    disconnect(&browser, &studio);

    studio.stop();
    browser.wait_for_text("#banner", "does not answer");
    browser.wait_for_text("#detail .state", "unknown");
}

#[test]
fn an_operator_listens_to_a_channel_that_has_no_video() {
    let lab = Lab::live();
    let channel = "version = 1\n[[channel]]\nname = 'radio'\nfrom = 'tone'\nrecord = true";
    lab.write("s.toml", channel);
    let studio = Studio::start(&lab);
    let browser = Browser::open(&lab, &format!("{}/#radio", studio.url));

    browser.wait_for_text("#recordings", "radio-audio-0001.wav");
    browser.wait_for_text(".proxy-note", "seconds behind");
    browser.keys(".listen", ENTER);
    browser.wait_for(
        "(video => !video.muted && !video.paused && video.played.length > 0 && \
         video.webkitAudioDecodedByteCount > 0)(document.querySelector('video'))",
    );
}

fn watch_the_wall(browser: &Browser) {
    let picture = format!(
        "(c => ({0}?.naturalWidth && {0}.complete && (c.getContext('2d').drawImage({0}, 0, 0), \
         c.toDataURL())))(document.createElement('canvas'))",
        element(&tile("in", "img"))
    );
    let mut seen = std::collections::BTreeSet::new();
    eventually("moving pictures", || {
        seen.extend(browser.ask(&picture).as_str().map(str::to_owned));
        seen.len() > 3
    });

    browser.wait_for_text(&tile("a", "h2"), "<img src=x");
    assert_eq!(browser.ask("document.images.length"), 3);
    browser.wait_for_text(&tile("in", ".timecode"), "10:00:");
    browser.wait_for_match(&tile("in", ".badges .audio.good"));
    // The tone is at -18 dBFS, on a scale that ends at -60.
    browser.wait_for_match(&tile("in", ".bar:last-child[style*='--unlit: 30%']"));

    browser.keys("#compact", ENTER);
    browser.resize(500, 340);
    let width = format!("{}.naturalWidth", element(&tile("a", "img")));
    browser.wait_for(&format!("{width} > 0 && {width} <= 240"));
    browser.resize(1280, 900);
    browser.keys("#large", ENTER);
}

fn replace_the_source(browser: &Browser, studio: &Studio) {
    browser.keys(&tile("b", ".open"), ENTER);
    let sdp = format!("{}?.value", element(".sender textarea"));
    browser.wait_for(&format!("{sdp}.includes('width=256')"));
    let sdp = browser.ask(&sdp);
    browser.keys("#home", ENTER);
    browser.wait_for_match(&tile("b", ".face:focus"));

    browser.keys(&tile("in", ".open"), ENTER);
    browser.wait_for_text("#detail .timecode", "10:00:");
    browser.wait_for_match("#detail .bar[style*='--unlit: 30%']");
    browser.wait_for_match("#detail .routing:not([hidden])");
    browser.wait_for_text("#detail .streams tbody", "Receiveractive");
    browser.wait_for_text("#detail .processes tbody", "port worker of loworking");

    browser.keys("#sdp", "rubbish\n");
    confirm(browser, "#connect", "goes off air");
    browser.wait_for_text("#sdp-error", "there is no m= line");

    browser.ask(&format!("{}.value = {sdp}", element("#sdp")));
    decline(browser, "#connect", ENTER);
    let receiver = &studio.get("api/channels/in")["receiver"];
    assert_eq!(receiver["addresses"][0], "127.0.0.1:5204");

    confirm(browser, "#connect", "goes off air");
    browser.wait_for_text("#detail .signal", "256x144p50");
    browser.wait_for(
        "(video => video.getVideoPlaybackQuality().totalVideoFrames > 25 && \
         video.videoWidth == 256)(document.querySelector('video'))",
    );
}

fn record(browser: &Browser, studio: &Studio, lab: &Lab) {
    browser.keys("#detail .record", ENTER);
    browser.wait_for_text("#recordings", "in-0001.mxf");
    browser.wait_for_text(".recorder", "Writing in-000");
    browser.wait_for_text(".elapsed", "0:00:");
    for figure in [".written", ".free", ".left", "#disk"] {
        browser.wait_for(&format!("/^[1-9]/.test({}.textContent)", element(figure)));
    }
    eventually("frames", || {
        lab.path("recordings/in-0001.mxf").metadata().unwrap().len() > 1 << 20
    });

    // Escape leaves the dialog, and not the channel's view as well.
    decline(browser, "#detail .record", ESCAPE);
    assert_eq!(studio.get("api/channels/in")["recording"], true);

    confirm(browser, "#detail .record", "Stop recording");
    studio.wait_for("in", |channel| {
        channel["processes"].is_array() && !channel["processes"].to_string().contains("recorder")
    });
    lab.run("ffmpeg -xerror -i recordings/in-0001.mxf -f null -")
        .assert_says("256x144");
}

fn stop_a_sender(browser: &Browser, studio: &Studio) {
    studio.kill("b", "port worker");
    browser.wait_for_text("#detail .alarms", "port worker of lo failed");
    browser.keys("#home", ENTER);

    decline(browser, &tile("b", ".run"), ENTER);
    assert_eq!(studio.get("api/channels/b")["running"], true);
    confirm(browser, &tile("b", ".run"), "Stop “b”? It goes off air.");
    browser.wait_for_text(&tile("b", ".notice"), "stopped");
    browser.wait_for_text(&tile("in", ".notice.critical"), "no signal");
    browser.wait_for_match("#strip.unacknowledged[data-fault=critical]");

    assert!(studio.get("api/status")["counters_reset"].is_null());
    browser.keys("#reset-all", ENTER);
    browser.wait_for_match("#reset-all[title^='Last reset']");
}

fn read_the_log(browser: &Browser, studio: &Studio) {
    let is_lost = |alarm: &&serde_json::Value| {
        alarm["code"] == "no_signal" && alarm["channel"] == "in" && alarm["ended"].is_null()
    };
    let acknowledgement = || {
        let log = studio.get("api/alarms");
        let alarm = log["alarms"].as_array()?.iter().find(is_lost)?;
        Some(alarm["acknowledged"].is_string())
    };
    eventually("the alarm", || acknowledgement() == Some(false));

    browser.keys("#to-log", ENTER);
    browser.wait_for_text("#log tbody", "port worker of lo failed");
    browser.wait_for_text("#log tbody", "<img src=x");
    assert_eq!(browser.ask(&element("#log img")), serde_json::Value::Null);

    browser.keys("#filter-state", "Standing");
    browser.keys("#filter-channel", "in");
    browser.keys("#filter-text", "no_signal");
    browser.wait_for_text("#log-count", "Showing 1 of");
    browser.wait_for_text("#log .severity", "critical");
    browser.keys("#log tbody button", ENTER);
    eventually("its acknowledgement", || acknowledgement() == Some(true));
    browser.wait_for_text("#log .acknowledged", ":");
}

fn disconnect(browser: &Browser, studio: &Studio) {
    browser.keys("#log tbody a", ENTER);
    decline(browser, "#disconnect", ENTER);
    assert_eq!(studio.get("api/channels/in")["receiver"]["enabled"], true);

    confirm(browser, "#disconnect", "go off air");
    browser.wait_for_text("#detail .state", "unconnected");
}
