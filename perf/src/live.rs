//! The real programs on a veth pair, with every frame's checksum compared.

use crate::bare;
use crate::table::{Table, Target, median};
use grainline_net::host::{HugepageLoan, Placement, Role, is_privileged};
use grainline_tests::{Finished, Lab, Running, Side};
use std::{fs, thread::sleep, time::Duration};

const UHD_12_BIT: &str = "--format 2160p60 --depth 12";
/// The options for 2160p60 in a capture card's layout.
pub const UHD_V210: &str = "--format 2160p60 --layout v210";
const CLIP_FRAMES: usize = 6;

/// One stream's run. The sender loops a clip, and the receiver writes checksums.
pub struct Run {
    /// The sender's report.
    pub sent: Finished,
    /// The receiver's report.
    pub received: Finished,
    /// How many of the frames that were received are frames of the clip.
    pub exact: usize,
    in_order: bool,
    /// How many frames were to be sent.
    pub frames: usize,
}

/// Makes a veth pair with jumbo frames, and borrows hugepages. Without root it prints that the work
/// was not run.
pub fn lab(table: &mut Table, work: &str) -> Option<(Lab, HugepageLoan)> {
    if !is_privileged() {
        table.not_run(work, "root");
        return None;
    }
    Some((Lab::veth(9000)?, HugepageLoan::open()))
}

/// Writes `clip` and its checksums.
pub fn make_clip(lab: &Lab, format: &str) {
    lab.run(&format!(
        "grainline copy --from zoneplate {format} --frames {CLIP_FRAMES} \
         --to clip crc:clip.crc; sync clip"
    ));
}

impl Run {
    /// Runs both ends, and shows `meanwhile` the sender and the receiver about once a second.
    pub fn watched(
        lab: &Lab,
        format: &str,
        backend: &str,
        sending: &str,
        frames: usize,
        mut meanwhile: impl FnMut([&Running; 2]),
    ) -> Self {
        let common = format!("{format} --backend {backend} --frames {frames} --json");
        let receiver = lab.listen(&format!(
            "grainline receive --listen 192.0.2.2:5004 {common} --idle 5 --to crc:got.crc"
        ));
        let mut sender = lab.start_at(
            Side::Sender,
            &format!("grainline send --from clip --loop --to 192.0.2.2:5004 {common} {sending}"),
        );
        while sender.is_running() {
            meanwhile([&sender, &receiver]);
            sleep(Duration::from_secs(1));
        }
        Self::of(lab, sender.succeed(), receiver.succeed(), frames)
    }

    /// Compares the checksums of a run that has ended.
    pub fn of(lab: &Lab, sent: Finished, received: Finished, frames: usize) -> Self {
        let wanted = lab.text("clip.crc");
        let got = lab.text("got.crc");
        Self {
            sent,
            received,
            exact: got
                .lines()
                .filter(|sum| wanted.lines().any(|own| own == *sum))
                .count(),
            in_order: got
                .lines()
                .zip(wanted.lines().cycle())
                .all(|(got, wanted)| got == wanted),
            frames,
        }
    }

    /// Runs both ends. `sending` has more options for the sender.
    pub fn new(lab: &Lab, format: &str, backend: &str, sending: &str, frames: usize) -> Self {
        Self::watched(lab, format, backend, sending, frames, |_| {})
    }

    /// The media packets that were sent and not received.
    pub fn lost(&self) -> f64 {
        // A sender counts its FEC among its packets, and a receiver counts it apart.
        let fec = self.sent.json()["fec_packets"].as_f64().unwrap_or(0.0);
        self.sent.number("packets") - fec - self.received.number("packets")
    }

    /// Whether nothing was lost, and every frame was exact and in its place.
    pub fn is_clean(&self) -> bool {
        self.lost() == 0.0 && self.exact == self.frames && self.in_order
    }

    /// The frame rate that the sender reached.
    pub fn frames_per_second(&self) -> f64 {
        self.frames as f64 / self.sent.number("seconds")
    }

    /// Whether the sender had a frame for every period.
    pub fn is_full_rate(&self) -> bool {
        self.sent.number("periods_skipped") == 0.0
    }

    /// The gigabits a second that the sender reported.
    pub fn gigabits(&self) -> f64 {
        self.sent.number("gigabits_per_second")
    }

    /// Words what was lost and what was exact.
    pub fn outcome(&self) -> String {
        let dropped = self.received.number("frames_dropped");
        let skipped = self.sent.number("periods_skipped");
        let trouble = if dropped + skipped > 0.0 {
            format!(", {dropped} dropped by the sink, {skipped} periods skipped")
        } else {
            String::new()
        };
        format!(
            "{} lost, {} of {} exact{trouble}",
            self.lost(),
            self.exact,
            self.frames
        )
    }

    /// Words the frame rate and the bit rate.
    pub fn speed(&self) -> String {
        format!(
            "{:.2} frames/s, {:.2} Gb/s",
            self.frames_per_second(),
            self.gigabits()
        )
    }

    /// A row whose target is the full rate with nothing lost.
    pub fn report(&self, table: &mut Table, work: &str, rate: usize) {
        let target = Some(Target::new(
            "full rate, 0 lost",
            self.is_full_rate() && self.is_clean(),
        ));
        table.row(
            work,
            &self.speed(),
            &format!("{rate} frames/s"),
            &self.outcome(),
            target,
        );
    }

    /// The mean UDP payload.
    fn payload(&self) -> usize {
        (self.sent.number("bytes") / self.sent.number("packets")).round() as usize
    }
}

/// Whether all were clean, and what went wrong in those that were not.
pub fn outcome_of<'a>(runs: impl IntoIterator<Item = &'a Run>) -> (bool, String) {
    let faults: Vec<_> = runs
        .into_iter()
        .filter(|run| !run.is_clean())
        .map(Run::outcome)
        .collect();
    if faults.is_empty() {
        (true, "0 lost, all exact".to_owned())
    } else {
        (false, faults.join("; "))
    }
}

/// Adds the rows of a long paced stream, over AF_XDP and over UDP.
pub fn paced(table: &mut Table) {
    let Some((lab, _loan)) = lab(table, "paced 2160p60 12-bit") else {
        return;
    };
    let seconds = table.seconds(60 * table.minutes);
    make_clip(&lab, UHD_12_BIT);
    let run = Run::new(
        &lab,
        UHD_12_BIT,
        "xdp",
        "--max-udp 8960 --catch-up burst",
        60 * seconds,
    );
    let bare = median([(); 5].map(|()| bare::gigabits(run.payload(), 1.0)).into());

    let work = format!("2160p60 12-bit, paced, AF_XDP, extended size, {seconds} s");
    let result = format!("{:.0}%, {}", 100.0 * run.gigabits() / bare, run.outcome());
    table.row(
        &work,
        &run.speed(),
        &format!("bare loop {bare:.2} Gb/s"),
        &result,
        Some(Target::new(
            "full rate, 0 lost",
            run.is_full_rate() && run.is_clean(),
        )),
    );
    let seconds = table.seconds(60);
    Run::new(&lab, UHD_12_BIT, "udp", "--catch-up burst", 60 * seconds).report(
        table,
        &format!("the same over UDP, standard size, {seconds} s"),
        60,
    );
}

/// Adds the rows of AF_XDP at its fastest, on one core and on two.
pub fn unpaced(table: &mut Table) {
    let Some((lab, _loan)) = lab(table, "unpaced AF_XDP") else {
        return;
    };
    make_clip(&lab, UHD_V210);
    let one_core = || Run::new(&lab, UHD_V210, "xdp", "--pace off", 50);
    beside_bare_loop(table, "AF_XDP, standard size, unpaced", 0.9, one_core);
    beside_bare_loop(
        table,
        "the same, with the kernel's receiving on the other core",
        1.5,
        || two_cores(&lab, 80),
    );
}

/// Adds the row of four links that are sent from two cores, against the same from one.
pub fn spread(table: &mut Table) {
    const WORK: &str = "2160p60 as four links over AF_XDP, unpaced, from two cores";
    let Some((lab, _loan)) = lab(table, WORK) else {
        return;
    };
    lab.add_second_path(2);
    make_clip(&lab, UHD_V210);

    let [first, last] =
        [Role::Receive, Role::Send].map(|role| Placement::choose(role, &[]).expect("a core").core);
    let pairs = [(); 5].map(|()| {
        [format!("{last}"), format!("{first},{last}")].map(|cores| four_links(&lab, &cores))
    });

    let rate = |index: usize| median(pairs.iter().map(|pair| pair[index].gigabits()).collect());
    let ratios = pairs
        .iter()
        .map(|[one, two]| two.gigabits() / one.gigabits());
    let (_, outcome) = outcome_of(pairs.iter().flatten());
    table.row(
        WORK,
        &format!("{:.2} Gb/s", rate(1)),
        &format!("one core {:.2} Gb/s", rate(0)),
        &format!("{:.2} ×, {outcome}", median(ratios.collect())),
        None,
    );
}

/// Sends the clip as four links from these cores, over the pair that has two queues.
fn four_links(lab: &Lab, cores: &str) -> Run {
    const FRAMES: usize = 24;
    let send = format!(
        "grainline send --from clip --loop {UHD_V210} --split square --to 239.1.1.1:5004 \
         --iface veth2 --backend xdp --pace off --sdp s.sdp --cores {cores} --json"
    );
    lab.run_at(Side::Sender, &format!("{send} --frames 0"));

    let receiver = lab.listen(&format!(
        "grainline receive --sdp s.sdp --iface veth3 --backend xdp --layout v210 \
         --frames {FRAMES} --idle 5 --skew 150 --queue {FRAMES} --to crc:got.crc --json"
    ));
    let sent = lab.run_at(Side::Sender, &format!("{send} --frames {FRAMES}"));
    let threads = sent.json()["threads"].as_array().map(Vec::len);
    assert_eq!(threads, Some(cores.split(',').count()), "{sent}");
    Run::of(lab, sent, receiver.succeed(), FRAMES)
}

/// Sender and receiver share the last core, and veth's receiving becomes a thread on the first.
fn two_cores(lab: &Lab, frames: usize) -> Run {
    let [kernel, ours] =
        [Role::Receive, Role::Send].map(|role| Placement::choose(role, &[]).expect("a core").core);
    let common = format!("{UHD_V210} --backend xdp --frames {frames} --cores {ours} --json");
    let receiver = lab.listen(&format!(
        "grainline receive --listen 192.0.2.2:5004 {common} --idle 5 --queue 16 --to crc:got.crc"
    ));

    let thread = "mount -t sysfs none /sys; echo 1 >/sys/class/net/veth1/threaded";
    // It would otherwise starve the sink, which shares its core.
    let pin = format!("id=$(pgrep -n ^napi/veth1); taskset -pc {kernel} $id; renice -n 19 -p $id");
    lab.run_at(
        Side::Receiver,
        &format!("unshare -m sh -ec '{thread}'; {pin}"),
    );
    let sent = lab.run_at(
        Side::Sender,
        &format!("grainline send --from clip --loop --to 192.0.2.2:5004 {common} --pace off"),
    );
    Run::of(lab, sent, receiver.succeed(), frames)
}

/// Adds a row whose bit rate must be at least `least` times the bare loop's, over seven runs.
fn beside_bare_loop(table: &mut Table, work: &str, least: f64, run: impl Fn() -> Run) {
    let runs = [(); 7].map(|()| {
        let run = run();
        (bare::gigabits(run.payload(), 2.0), run)
    });
    let ours = median(runs.iter().map(|(_, run)| run.gigabits()).collect());
    let bare = median(runs.iter().map(|(bare, _)| *bare).collect());
    let ratio = median(
        runs.iter()
            .map(|(bare, run)| run.gigabits() / bare)
            .collect(),
    );
    let (clean, outcome) = outcome_of(runs.iter().map(|(_, run)| run));
    table.row(
        work,
        &format!("{ours:.2} Gb/s"),
        &format!("bare loop {bare:.2} Gb/s"),
        &format!("{ratio:.2} ×, {outcome}"),
        Some(Target::new(
            format!("≥ {least} ×, 0 lost"),
            ratio >= least && clean,
        )),
    );
}

/// Adds the rows for how much memory each end uses in a long run, and whether that grows.
pub fn memory(table: &mut Table) {
    let Some((lab, _loan)) = lab(table, "memory") else {
        return;
    };
    let seconds = table.seconds(60 * table.minutes);
    let mut samples = [Vec::new(), Vec::new()];
    let rate = table.rate;
    let format = format!("--format 2160p{rate} --layout v210");
    make_clip(&lab, &format);
    let frame = fs::metadata(lab.path("clip")).expect("the clip").len() as f64
        / CLIP_FRAMES as f64
        / f64::from(1 << 20);

    let run = Run::watched(
        &lab,
        &format,
        "xdp",
        "--max-udp 8960 --catch-up burst",
        rate * seconds,
        |ends| {
            for (samples, end) in samples.iter_mut().zip(ends) {
                samples.extend(end.resident_mib());
            }
        },
    );
    run.report(
        table,
        &format!("2160p{rate} v210, paced, AF_XDP, extended size, {seconds} s"),
        rate,
    );

    for ((end, clip), samples) in [("sender", CLIP_FRAMES as f64 * frame), ("receiver", 0.0)]
        .into_iter()
        .zip(samples)
    {
        let peak = samples.iter().copied().fold(0.0, f64::max);
        // Growth counts from the fourth second, when all has been allocated.
        let growth = peak - samples[3];
        let limit = 8.0 * frame + 96.0;
        let target = Some(Target::new(
            "≤ 8 frames + 96 MiB, flat",
            peak - clip <= limit && growth < 1.0,
        ));
        let work = format!(
            "memory of its {end}{}",
            if clip > 0.0 { ", besides the clip" } else { "" }
        );
        table.row(
            &work,
            &format!("{:.0} MiB", peak - clip),
            &format!("{limit:.0} MiB"),
            &format!("grew {growth:.1} MiB"),
            target,
        );
    }
}
