//! The page, in Chromium, by the keyboard alone.

use crate::studio::studio;
use grainline_tests::browser::Browser;
use grainline_tests::{Lab, eventually};

const ENTER: &str = "\u{e007}";

#[test]
fn an_operator_sees_pictures_connects_records_and_is_alarmed() {
    let lab = Lab::live();
    let mut studio = studio(&lab, "");
    let browser = Browser::open(&lab, &format!("{}/", studio.url));
    let tile = |name: &str, part: &str| format!("[data-channel={name}] {part}");
    let element = |selector: &str| format!("document.querySelector({selector:?})");
    let says = |selector: &str, text: &str| {
        browser.wait_for(&format!(
            "{}?.textContent.includes({text:?})",
            element(selector)
        ))
    };
    let picture = |name| {
        format!(
            "(c => ({0}?.naturalWidth && {0}.complete && (c.getContext('2d').drawImage({0}, 0, \
             0), c.toDataURL())))(document.createElement('canvas'))",
            element(&tile(name, "img"))
        )
    };
    let mut seen = std::collections::BTreeSet::new();
    eventually("moving pictures", || {
        seen.extend(browser.ask(&picture("in")).as_str().map(str::to_owned));
        seen.len() > 3
    });
    says(&tile("a", "h2"), "<img src=x");
    says(&tile("in", ".timecode"), "10:00:");
    browser.wait_for(&format!(
        "parseFloat({}?.style.getPropertyValue('--unlit')) == 30",
        element(&tile("in", ".meters i:nth-child(2)"))
    ));
    assert_eq!(browser.ask("document.images.length"), 3);

    browser.keys(&tile("b", ".open"), ENTER);
    browser.wait_for(&format!(
        "{}?.value.includes('width=256')",
        element(".sender textarea")
    ));
    let sdp = browser.ask(&format!("{}.value", element(".sender textarea")));
    browser.keys("#home", ENTER);
    browser.keys(&tile("in", ".open"), ENTER);
    browser.keys("#sdp", "rubbish\n");
    browser.keys("#connect", ENTER);
    says("#sdp-error", "there is no m= line");
    browser.ask(&format!("{}.value = {sdp}", element("#sdp")));
    browser.keys("#connect", ENTER);
    says(&tile("in", ".format"), "256x144p50");
    browser.wait_for(
        "(video => video.getVideoPlaybackQuality().totalVideoFrames > 25 && \
         video.videoWidth == 256)(document.querySelector('video'))",
    );

    browser.keys(&tile("in", ".record"), ENTER);
    says("#recordings", "in-0001.mxf");
    eventually("frames", || {
        lab.path("recordings/in-0001.mxf").metadata().unwrap().len() > 1 << 20
    });
    browser.keys(&tile("in", ".record"), ENTER);
    studio.wait_for("in", |channel| {
        channel["processes"].is_array() && !channel["processes"].to_string().contains("recorder")
    });
    lab.run("ffmpeg -xerror -i recordings/in-0001.mxf -f null -")
        .assert_says("256x144");

    studio.kill("b", "port worker");
    says(&tile("in", ".alarms"), "port worker of lo failed");
    browser.keys("#home", ENTER);
    browser.keys(&tile("b", ".run"), ENTER);
    says(&tile("in", ".alarms"), "no signal");
    studio.stop();
    says("#banner", "does not answer");
}
