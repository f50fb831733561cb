//! What the summaries of `send` and `receive` say of an SDI signal (ST 2022-6).

use crate::summary::Summary;
use crate::units::{count, duration};
use grainline_io::Count;
use grainline_proto::media::Signal;
use grainline_proto::stream::{FecCounters, SdiCounters, SdiSent, SdiSignal};
use serde_json::json;

/// Says what went into the signal.
pub fn summarise_sent(sent: &SdiSent, summary: &mut Summary) {
    let embedded = &sent.embedded;
    summary.row(
        "SDI",
        format!(
            "ST 2022-6, with {} audio samples and {} ANC packets embedded",
            count(embedded.samples),
            count(embedded.anc_packets)
        ),
    );
    if sent.fec_packets > 0 {
        summary.row(
            "FEC",
            format!("{} of the packets sent", count(sent.fec_packets)),
        );
    }
    summary.keys(json!({
        "transport": "2022-6",
        "samples_embedded": embedded.samples,
        "anc_packets": embedded.anc_packets,
        "fec_packets": sent.fec_packets,
    }));

    let changes = [
        Count::new("words_clipped", sent.words_clipped),
        Count::new("samples_silent", embedded.samples_silent),
        Count::new("samples_cut_to_20_bits", embedded.samples_truncated),
        Count::new("samples_dropped", embedded.samples_dropped),
        Count::new("anc_moved", embedded.anc_moved),
        Count::new("anc_replaced", embedded.anc_replaced),
        Count::new("anc_dropped", embedded.anc_dropped),
    ];
    summary.counts("changed", &changes);
}

/// Says what was found in the signal, of which `delivered` went to the sinks.
pub fn summarise_received(delivered: &Signal, sdi: &SdiCounters, summary: &mut Summary) {
    let in_use = match sdi.signal {
        Some(SdiSignal::Carried { channels, .. }) => Some(channels),
        _ => None,
    };
    let mut text = format!("ST 2022-6, {} CRC errors", count(sdi.crc_errors));
    if let Some(words) = sdi.word_offset.filter(|&words| words > 0) {
        text += &format!(
            "; each frame starts {} words after its marker",
            count(words as u64)
        );
    }
    let kept = delivered.audio.map_or(0, |audio| audio.channels);
    if let Some(in_use) = in_use.filter(|&in_use| in_use > kept) {
        text += &format!("; it has {in_use} audio channels, of which {kept} were delivered");
    }
    summary.row("SDI", text);
    summary.keys(json!({
        "transport": "2022-6",
        "crc_errors": sdi.crc_errors,
        "word_offset": sdi.word_offset,
        "embedded_channels": in_use,
    }));

    let embedded = &sdi.embedded;
    let faults = [
        Count::new("timing_errors", sdi.timing_errors),
        Count::new("raster_relocks", sdi.relocks),
        Count::new("audio_packets_corrected", embedded.audio_corrected),
        Count::new("audio_packets_faulty", embedded.audio_faulty),
        Count::new("audio_packets_unsupported", embedded.audio_unsupported),
        Count::new("audio_discontinuities", embedded.audio_discontinuities),
    ];
    summary.counts("faults", &faults);
    summarise_fec(&sdi.fec, summary);
}

fn summarise_fec(fec: &FecCounters, summary: &mut Summary) {
    if fec.packets > 0 {
        let shape = fec
            .matrix
            .map_or("none at the end".to_owned(), |matrix| matrix.to_string());
        summary.row(
            "FEC",
            format!(
                "{shape}: {} packets repaired, {} not; it adds up to {}, and the longest wait was {}",
                count(fec.repaired),
                count(fec.unrepaired),
                duration(fec.delay),
                duration(fec.longest_wait)
            ),
        );
    } else if fec.is_announced {
        summary.row(
            "FEC",
            "the stream says that it has some, and none was received",
        );
    }

    summary.keys(json!({
        "fec": fec.matrix.map(|matrix| matrix.to_string()),
        "fec_packets": fec.packets,
        "fec_repaired": fec.repaired,
        "fec_unrepaired": fec.unrepaired,
        "fec_delay_us": fec.delay.as_micros_f64(),
        "fec_longest_wait_us": fec.longest_wait.as_micros_f64(),
    }));
    let unused = [
        Count::new("fec_malformed", fec.malformed),
        Count::new("fec_out_of_reach", fec.out_of_reach),
    ];
    summary.counts("unused", &unused);
}
