//! Flows from separate devices that are late, drift, step, stop and are switched, in virtual time.

use crate::{allocation::calls, seeds::seeds};
use grainline_proto::media::{Buffer, Frame, Layout, Rate, Shared, TaiTime, TimeSpan};
use grainline_proto::stream::{FlowChange, ReceiveCounters, Receiver};
use grainline_proto::wire::sdp::{Description, Kind, PerFlow};
use grainline_tests::plant::{
    AUDIO, Arrived, Device, Label, MILLISECONDS_WRAP, PACKET_SAMPLES, TONE_PEAK, arrivals, describe,
};
use grainline_tests::simulation::{START, steady};

const RATE: Rate = Rate::whole(50);
/// The frames that the receiver's caller says that it may hold.
const HELD: usize = 2;
/// The most by which the tone's slope changes from one sample to the next, with a little to spare.
const SMOOTH: f64 = TONE_PEAK * 0.02;

fn ms(milliseconds: i64) -> TimeSpan {
    TimeSpan::from_millis(milliseconds)
}

/// A camera, a console and an inserter, with no fault.
fn devices(rate: Rate) -> [Device; 3] {
    Kind::ALL.map(|kind| Device::new(kind, rate))
}

/// What one frame held.
struct Delivered {
    /// When it was delivered.
    at: TaiTime,
    /// `None` if it has no picture of its own.
    picture: Option<Label>,
    captions: Vec<Label>,
    samples: Vec<i32>,
}

/// A receiver that is given memory as it asks, and must not allocate any itself.
struct Rig {
    receiver: Receiver,
    description: Description,
    frames: Vec<Delivered>,
    /// The indices of what arrived, from the devices with the number zero.
    arrived: PerFlow<Vec<i64>>,
    /// The frame buffers that it has been given and not returned, now and at most.
    added: usize,
    most_added: usize,
    now: TaiTime,
}

impl Rig {
    fn new(description: Description) -> Self {
        let mut receiver = Receiver::unstocked(&description, Layout::Pgroup, HELD).unwrap();
        receiver.stock(None, Buffer::on_heap).unwrap();
        Self {
            receiver,
            description,
            frames: Vec::new(),
            arrived: PerFlow::default(),
            added: 0,
            most_added: 0,
            now: START,
        }
    }

    /// Receives all that these devices send.
    fn run(devices: &[Device], seconds: i64) -> Self {
        let mut rig = Self::new(describe(devices));
        arrivals(devices, TimeSpan::from_secs(seconds), 1).for_each(|packet| rig.take(&packet));
        rig.finish();
        rig
    }

    fn take(&mut self, packet: &Arrived) {
        self.now = packet.time;
        self.arrived[packet.kind].push(packet.index);
        self.step(|receiver| receiver.tick(steady(packet.time)));
        self.step(|receiver| receiver.packet(&packet.datagram(), packet.time));
    }

    fn finish(&mut self) {
        self.step(|receiver| receiver.finish(false));
    }

    fn step(&mut self, action: impl FnOnce(&mut Receiver)) {
        let mut allocator_calls = calls(|| action(&mut self.receiver));
        loop {
            let mut popped = None;
            allocator_calls += calls(|| popped = self.receiver.pop());
            let Some(frame) = popped else { break };
            self.keep(&frame);
        }
        assert_eq!(allocator_calls, 0, "the receiver allocates or frees");

        drop(self.receiver.take_finished_change());
        while let (1.., Some(need)) = (self.receiver.frames_wanted(), self.receiver.frame_need()) {
            let buffer = Buffer::on_heap(need.frame_bytes(), 1).unwrap().remove(0);
            assert!(self.receiver.add_frame(need, Shared::new(buffer)).is_none());
            self.added += 1;
        }
        self.most_added = self.most_added.max(self.added);
        self.added -= usize::from(self.receiver.take_surplus_frame().is_some());
    }

    fn keep(&mut self, frame: &Frame) {
        self.frames.push(Delivered {
            at: self.now,
            picture: Label::of_picture(frame).filter(|_| !frame.damaged),
            captions: Label::of_captions(frame),
            samples: (frame.audio.as_ref()).map_or(Vec::new(), |block| block.samples.clone()),
        });
    }

    /// Begins to receive these devices in place of the present ones.
    fn switch(&mut self, devices: &[Device]) {
        let new = describe(devices);
        let need = self.receiver.frame_need();
        let allocate = Buffer::on_heap;
        let change = FlowChange::new(
            &self.description,
            &new,
            Layout::Pgroup,
            need,
            HELD,
            allocate,
        );
        self.receiver.begin_change(change.unwrap().unwrap());
        self.description = new;
    }

    fn counters(&self) -> ReceiveCounters {
        self.receiver.counters()
    }

    fn pictures(&self) -> Vec<Label> {
        let frames = self.frames.iter();
        frames.filter_map(|frame| frame.picture).collect()
    }

    fn captions(&self) -> Vec<Label> {
        let frames = self.frames.iter();
        frames.flat_map(|frame| frame.captions.clone()).collect()
    }

    fn instants(&self) -> impl Iterator<Item = &[i32]> {
        let frames = self.frames.iter();
        frames.flat_map(|frame| frame.samples.chunks(AUDIO.channels))
    }

    /// The samples that are bit for bit as a device sent them.
    fn exact_samples(&self) -> Vec<Label> {
        self.instants().filter_map(Label::of_sample).collect()
    }

    /// The greatest change in the tone's slope, leaving out the ends of the stream.
    fn roughness(&self) -> f64 {
        let tone: Vec<_> = self.instants().map(|instant| instant[1] >> 8).collect();
        // Audio whose clock is fast ends before its video.
        let end = tone.iter().rposition(|&sample| sample != 0).unwrap();
        let bends = tone[2000..end - 20_000].windows(3);
        let most = bends.map(|three| (three[0] - 2 * three[1] + three[2]).abs());
        most.max().unwrap().into()
    }

    /// For each real picture with audio, how much later than it that audio was really sampled.
    fn sync_errors(&self, camera: &Device, console: &Device) -> Vec<TimeSpan> {
        let error = |frame: &Delivered| {
            let middle = frame.samples.len() / AUDIO.channels / 2;
            let count_at =
                |sample: usize| Some(frame.samples.get(sample * AUDIO.channels + 2)? >> 8);
            // Resampled audio rings where the count starts again, and where the audio ends.
            let before = count_at(middle.checked_sub(100)?)?;
            if before <= 0 || !(2..=7).contains(&(count_at(middle + 100)? - before)) {
                return None;
            }

            let shot = camera.true_time(camera.rate.span_of(frame.picture?.index));
            let due = shot + camera.rate.period() / 2;
            let count = i64::from(count_at(middle)?);
            let laps = (due.as_secs_f64() * (1e3 + console.ppm * 1e-3) - count as f64)
                / MILLISECONDS_WRAP as f64;
            Some(console.true_time(ms(count + laps.round() as i64 * MILLISECONDS_WRAP)) - due)
        };
        self.frames.iter().filter_map(error).collect()
    }

    /// Fails unless all that arrived was delivered or counted, and nothing was delivered twice.
    fn assert_accounted(&self) {
        let counters = self.counters();
        let samples = counters.samples;
        assert_eq!(
            self.arrived.audio.len() as u64 * PACKET_SAMPLES as u64,
            samples.delivered + samples.late + samples.skipped,
            "{samples:?}"
        );
        assert_eq!(
            self.arrived.ancillary.len() as u64,
            self.captions().len() as u64 + counters.anc.dropped + counters.anc.skipped
        );
        let pictures = self.pictures();
        let indices = pictures.iter().map(|label| label.index);
        assert!(indices.eq(self.arrived.video.iter().copied()), "pictures");
        assert!(self.captions().is_sorted_by(|a, b| a < b), "captions");

        // The counters must be true of the frames too. Only a fade or resampling alters a sample.
        if counters.timing.audio.drift_ppm.is_none() && samples.corrected == 0 {
            let exact = self.exact_samples();
            let repeat = exact.windows(2).find(|pair| pair[0] >= pair[1]);
            assert_eq!(repeat, None, "{:?}", counters.timing);
            let fades = 2 * (counters.timing.audio.shifts + counters.timing.audio.steps + 1);
            assert!((exact.len() as u64).abs_diff(samples.delivered) <= fades * 240);
            assert_eq!(
                self.instants().count() as u64,
                samples.delivered + samples.silent
            );
        }
    }

    /// Fails unless every sample and caption that arrived was delivered, exactly.
    fn assert_whole(&self) {
        self.assert_accounted();
        let arrived = self.arrived.audio.len() * PACKET_SAMPLES as usize;
        assert_eq!(self.exact_samples().len(), arrived, "{:?}", self.counters());
        assert_eq!(self.captions().len(), self.arrived.ancillary.len());
    }

    /// Fails unless each picture has the very samples and captions of its own time.
    fn assert_in_sync(&self, rate: Rate) {
        for frame in &self.frames {
            let Some(picture) = frame.picture else {
                continue;
            };
            let own = rate.ticks_at(picture.index, AUDIO.clock());
            let first = frame.samples.get(..AUDIO.channels);
            if let Some(sample) = first.and_then(Label::of_sample) {
                assert!((sample.index - own).abs() <= 2, "{picture:?} {sample:?}");
            }
            let captions = &frame.captions;
            let is_own = |caption: &Label| caption.index == picture.index;
            assert!(captions.iter().all(is_own), "{picture:?} {captions:?}");
        }
    }

    /// How long after its timestamp the middle frame was delivered.
    fn latency(&self) -> TimeSpan {
        let frame = &self.frames[self.frames.len() / 2];
        frame.at - RATE.time_of(RATE.index_at(START) + 1 + frame.picture.unwrap().index)
    }
}

#[test]
fn the_earlier_flows_are_held_just_long_enough_and_memory_grows_only_by_that() {
    for late in 0..3 {
        for delay in [0, 30, 100, 200] {
            let mut devices = devices(RATE);
            devices[late].delay = ms(delay);
            let rig = Rig::run(&devices, 3);
            rig.assert_whole();
            rig.assert_in_sync(RATE);
            assert_eq!(rig.frames.len(), 150);

            // A frame's audio cannot have come before its period is over.
            let needed = match devices[late].kind {
                Kind::Audio => ms(delay + 20),
                Kind::Video | Kind::Ancillary => ms(delay.max(20)),
            };
            assert_eq!(rig.latency(), needed, "{:?}", devices[late]);
            let measured = rig.counters().timing[devices[late].kind].delay.unwrap();
            assert!((measured - ms(delay)).abs() < TimeSpan::from_micros(30));

            // These pictures come in one packet, so even with no delay each waits for a period.
            let waiting = if late == 0 { 0 } else { delay as usize / 20 };
            assert!((waiting.saturating_sub(1)..=waiting + 2).contains(&rig.most_added));
        }
    }
}

#[test]
fn without_video_the_data_goes_with_the_audio_of_its_time() {
    for (audio_delay, data_delay) in [(0, 0), (100, 0), (0, 100)] {
        let [_, mut console, mut inserter] = devices(Rate::whole(25));
        console.delay = ms(audio_delay);
        inserter.delay = ms(data_delay);
        let rig = Rig::run(&[console, inserter], 3);
        rig.assert_whole();
        for (index, frame) in (0..).zip(&rig.frames) {
            assert!(frame.captions.iter().all(|label| label.index * 2 == index));
        }
    }
}

#[test]
fn memory_that_was_needed_for_a_flow_that_never_came_is_given_back() {
    let mut devices = devices(RATE);
    devices[1].outage = ms(0)..TimeSpan::MAX;
    let rig = Rig::run(&devices, 12);
    assert!(rig.most_added >= 10 && rig.added == 0 && rig.latency() == ms(0));
    assert!(rig.counters().timing.audio.is_missing);
}

#[test]
fn a_flow_that_is_too_late_or_on_another_clock_is_shifted_and_loses_nothing() {
    for flow in 0..3 {
        for (delay, clock_error) in [(400, 0), (0, 37_000), (0, -5_000_000)] {
            let mut devices = devices(RATE);
            devices[flow].delay = ms(delay);
            devices[flow].clock_error = ms(clock_error);
            let rig = Rig::run(&devices, 3);
            rig.assert_whole();

            let timing = rig.counters().timing;
            assert_eq!(timing.audio.shift.is_some(), flow != 2);
            assert_eq!(timing.ancillary.shift.is_some(), flow != 1);
            let errors = rig.sync_errors(&devices[0], &devices[1]);
            assert!(delay > 0 || errors.iter().all(|error| error.abs() <= ms(2)));
        }
    }
}

#[test]
fn a_route_that_becomes_too_slow_shifts_the_flow_and_one_that_recovers_puts_it_back() {
    let devices = devices(RATE);
    let mut packets: Vec<_> = arrivals(&devices, ms(9000), 1).collect();
    for packet in packets.iter_mut().filter(|p| p.kind == Kind::Audio) {
        // The queue that has built up empties at once.
        packet.time += match packet.index {
            2000..5000 => ms(400),
            5000..5400 => ms(5400 - packet.index),
            _ => ms(0),
        };
    }
    packets.sort_by_key(|packet| packet.time);

    let mut rig = Rig::new(describe(&devices));
    let (slow, recovered) = packets.split_at(packets.len() / 2);
    slow.iter().for_each(|packet| rig.take(packet));
    let counters = rig.counters();
    assert!(counters.timing.audio.shift.is_some());
    assert_eq!((counters.samples.late, counters.samples.skipped), (0, 0));

    recovered.iter().for_each(|packet| rig.take(packet));
    rig.finish();
    rig.assert_accounted();
    assert!(rig.counters().timing.audio.shift.is_none());
    let errors = rig.sync_errors(&devices[0], &devices[1]);
    assert!(errors.last().unwrap().abs() <= ms(1));
}

#[test]
fn a_step_of_any_flows_timestamps_or_of_all_changes_nothing_that_is_delivered() {
    for stepped in [0..1, 1..2, 2..3, 0..3] {
        for by in [37_000, -37_000, 1000, -1000, 100, -100] {
            let rate = "59.94".parse().unwrap();
            let mut devices = devices(rate);
            for device in &mut devices[stepped.clone()] {
                device.step = Some((ms(1234), ms(by)));
            }
            let rig = Rig::run(&devices, 4);
            rig.assert_whole();
            rig.assert_in_sync(rate);

            for device in &devices {
                let timing = rig.counters().timing[device.kind];
                assert_eq!(timing.steps, u64::from(device.step.is_some()));
                assert!(timing.steps == 0 || (timing.last_step - ms(by)).abs() < ms(1));
            }
        }
    }
}

#[test]
fn a_step_during_an_outage_is_found_too() {
    for flow in 0..2 {
        for by in [1000, -1000, 100, -100] {
            let mut devices = devices(RATE);
            devices[flow].outage = ms(1000)..ms(2500);
            devices[flow].step = Some((ms(2000), ms(by)));
            let rig = Rig::run(&devices, 4);
            rig.assert_whole();
            rig.assert_in_sync(RATE);
            assert_eq!(rig.counters().timing[devices[flow].kind].steps, 1);
        }
    }
}

#[test]
fn any_flow_may_stop_and_all_that_arrived_is_delivered_in_sync() {
    for flow in 0..3 {
        for outage in [500..2500, 1000..1100, 2000..9000] {
            for audio_delay in [0, 100] {
                let mut devices = devices(RATE);
                devices[1].delay = ms(audio_delay);
                devices[flow].outage = ms(outage.start)..ms(outage.end);
                let rig = Rig::run(&devices, 4);
                rig.assert_whole();
                rig.assert_in_sync(RATE);
                assert_eq!(rig.frames.len(), 200);

                let timing = rig.counters().timing[devices[flow].kind];
                assert_eq!(timing.outages, u64::from(outage.end - outage.start > 100));
                assert_eq!(timing.is_missing, outage.end > 4000);
                // What goes on is delivered during the gap, and not only after it.
                let gaps = rig.frames.windows(2).map(|pair| pair[1].at - pair[0].at);
                assert!(gaps.max() < Some(ms(400)));
            }
        }
    }
}

#[test]
fn locked_audio_stays_exact_through_jitter_and_changes_of_route() {
    let mut devices = devices(RATE);
    for device in &mut devices {
        device.jitter = ms(15);
    }
    let mut packets: Vec<_> = arrivals(&devices, ms(20_000), 7).collect();
    for packet in packets.iter_mut().filter(|p| p.kind == Kind::Audio) {
        packet.time += ms(packet.index / 4000 * 35);
    }
    packets.sort_by_key(|packet| packet.time);

    let mut rig = Rig::new(describe(&devices));
    packets.iter().for_each(|packet| rig.take(packet));
    rig.finish();
    rig.assert_whole();
    rig.assert_in_sync(RATE);
}

/// `GRAINLINE_DRIFT_MINUTES` lengthens the slowest case.
#[test]
fn a_clock_that_drifts_is_followed_in_sync_and_without_a_click() {
    let minutes = std::env::var("GRAINLINE_DRIFT_MINUTES").map_or(6, |text| text.parse().unwrap());
    for (flow, ppm, seconds) in [(1, 100.0, 60 * minutes), (1, -1000.0, 90), (0, -800.0, 90)] {
        let mut devices = devices(RATE);
        devices[flow].ppm = ppm;
        devices[1].jitter = ms(2);
        let mut rig = Rig::new(describe(&devices));

        let mut worst = TimeSpan::ZERO;
        let mut judge = |rig: &mut Rig| {
            assert!(rig.roughness() < SMOOTH, "a click at {ppm} ppm");
            let errors = rig.sync_errors(&devices[0], &devices[1]);
            worst = worst.max(errors.iter().map(|error| error.abs()).max().unwrap());
            // The last frames are kept, so that no join goes unjudged.
            rig.frames.drain(..rig.frames.len() - 50);
            errors[errors.len() - 20]
        };
        for packet in arrivals(&devices, TimeSpan::from_secs(seconds), 1) {
            rig.take(&packet);
            if rig.frames.len() == 2999 {
                judge(&mut rig);
            }
        }
        let last = judge(&mut rig);
        assert!(worst < ms(28) && last.abs() < ms(4), "{worst:?}, {last:?}");

        let counters = rig.counters();
        let relative = if flow == 1 { ppm } else { -ppm };
        let measured = f64::from(counters.timing.audio.drift_ppm.unwrap());
        assert!((measured - relative).abs() < 20.0, "{measured} ppm");
        let expected = -relative * 1e-6 * seconds as f64 * 48_000.0;
        assert!((counters.samples.corrected as f64 - expected).abs() < 200.0);
        assert_eq!((counters.samples.late, counters.samples.skipped), (0, 0));
        assert_eq!(counters.anc.dropped, 0);
    }
}

#[test]
fn data_in_a_flow_that_drifts_is_never_resampled() {
    let mut devices = devices(RATE);
    devices[1].ppm = 5000.0;
    devices[1].sends_data = true;
    let rig = Rig::run(&devices, 10);
    assert!(rig.counters().timing.audio.drift_ppm.is_some());
    // Only the four words that open each of the hundred bursts may differ from the usual.
    assert!(rig.exact_samples().len() >= 480_000 - 400);
}

/// Receives `before`, switches to `after` at this time, and returns the rig.
fn switched(before: &[Device], after: &[Device], at: TimeSpan) -> Rig {
    let is_new = |device: &&Device| {
        let is_same = |old: &Device| (old.kind, old.number) == (device.kind, device.number);
        !before.iter().any(is_same)
    };
    let all: Vec<_> = (before.iter().chain(after.iter().filter(is_new)))
        .cloned()
        .collect();

    let mut rig = Rig::new(describe(before));
    let mut is_switched = false;
    for packet in arrivals(&all, ms(3000), 1) {
        if !is_switched && packet.time >= START + at {
            rig.switch(after);
            is_switched = true;
        }
        rig.take(&packet);
    }
    rig.finish();
    rig
}

/// Fails unless the labels count up without a gap, and change once from device 0 to device 1.
fn assert_one_clean_cut(labels: &[Label], count: i64) {
    assert!(labels.iter().map(|label| label.index).eq(0..count));
    assert!(labels.is_sorted() && labels[0].device == 0 && labels[labels.len() - 1].device == 1);
}

#[test]
fn switching_one_flow_loses_nothing_of_it_and_leaves_the_others_exact() {
    for flow in 0..3 {
        for (old_delay, new_delay) in [(0, 0), (0, 5), (0, 120), (120, 0)] {
            let mut before = devices(RATE);
            before[flow].delay = ms(old_delay);
            let mut after = before.clone();
            after[flow].number = 1;
            after[flow].delay = ms(new_delay);
            let rig = switched(&before, &after, ms(1507));
            rig.assert_in_sync(RATE);

            assert_eq!(rig.frames.len(), 150);
            let (pictures, captions) = (rig.pictures(), rig.captions());
            assert_eq!((pictures.len(), captions.len()), (150, 150));
            // The fade's first sample is still the old flow's.
            let faded = if flow == 1 { 239 } else { 0 };
            assert_eq!(rig.exact_samples().len(), 144_000 - faded);
            assert!(rig.roughness() < SMOOTH * 1.5);
            match before[flow].kind {
                Kind::Video => assert_one_clean_cut(&pictures, 150),
                Kind::Audio => assert_eq!(rig.exact_samples().last().unwrap().device, 1),
                Kind::Ancillary => assert_one_clean_cut(&captions, 150),
            }
        }
    }
}

#[test]
fn video_on_another_clock_or_of_another_rate_or_none_leaves_the_audio_exact() {
    let before = devices(RATE);
    let other = Device {
        number: 1,
        ..before[0].clone()
    };
    let cameras = [
        Some(Device {
            clock_error: ms(123_456),
            ..other.clone()
        }),
        Some(Device {
            rate: "59.94".parse().unwrap(),
            ..other.clone()
        }),
        Some(Device {
            outage: ms(0)..TimeSpan::MAX,
            ..other
        }),
        None,
    ];
    for camera in cameras {
        let after: Vec<_> = camera.iter().chain(&before[1..]).cloned().collect();
        let rig = switched(&before, &after, ms(1507));
        let labels = rig.exact_samples();
        assert!(labels.iter().map(|label| label.index).eq(0..144_000));
        assert!(rig.roughness() < SMOOTH, "{camera:?}");
        assert_eq!(rig.captions().len(), 150, "{camera:?}");
    }
}

#[test]
fn a_flow_is_started_or_stopped_beside_the_others() {
    let all = devices(RATE);
    for flow in 0..3 {
        let mut others = all.to_vec();
        others.remove(flow);
        for (before, after) in [(&others[..], &all[..]), (&all[..], &others[..])] {
            let rig = switched(before, after, ms(1507));
            let counts = [
                rig.pictures().len(),
                rig.exact_samples().len().div_ceil(960),
                rig.captions().len(),
            ];
            for (index, count) in counts.into_iter().enumerate() {
                let expected = if index == flow { 72..=78 } else { 150..=150 };
                assert!(expected.contains(&count), "{flow}: {counts:?}");
            }
            assert!(flow == 1 || rig.exact_samples().len() == 144_000);
            assert!(flow == 1 || rig.roughness() < SMOOTH);
        }
    }
}

/// A device with a delay, and perhaps drift, a step, an outage or another clock.
fn faulty(kind: Kind, rate: Rate, random: &mut fastrand::Rng) -> Device {
    let mut device = Device::new(kind, rate);
    let most_delay = random.choice([1, 150, 150, 600]).unwrap();
    device.delay = TimeSpan::from_micros(random.i64(0..most_delay * 1000));
    device.jitter = TimeSpan::from_micros(random.choice([0, 500, 10_000]).unwrap());
    device.ppm = random.choice([0.0, 0.0, 50.0, -300.0, 9000.0]).unwrap();
    if random.u8(..6) == 0 {
        device.clock_error = ms(random.i64(-100_000..100_000));
    }
    if random.u8(..3) == 0 {
        let by = random.choice([37_000, 1000, 100, 7]).unwrap() * random.choice([1, -1]).unwrap();
        device.step = Some((ms(random.i64(0..5000)), ms(by)));
    }
    if random.u8(..3) == 0 {
        let start = random.i64(0..5000);
        device.outage = ms(start)..ms(start + random.i64(1..3000));
    }
    device
}

#[test]
fn for_any_seed_every_sample_and_caption_that_arrived_is_delivered_or_counted() {
    let mut arrived = 0;
    let mut delivered = 0;
    seeds(|seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let rate = random.choice(Rate::STANDARD).unwrap();
        let devices = Kind::ALL.map(|kind| faulty(kind, rate, &mut random));
        let rig = Rig::run(&devices, 5);
        rig.assert_accounted();

        let samples = rig.counters().samples;
        arrived += samples.arrived;
        delivered += samples.delivered;
    });
    // Counting everything as lost would keep the invariant too.
    assert!(delivered * 100 > arrived * 99, "{delivered} of {arrived}");
}
