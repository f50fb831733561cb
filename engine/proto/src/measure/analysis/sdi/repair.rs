//! A flow of FEC packets (ST 2022-5), and the SDI signal that it protects.

use crate::measure::analysis::departures::Stated;
use crate::wire::sdp::{Matrix, RepairStream};
use crate::wire::{st2022_5, st2022_6};
use std::net::SocketAddrV4;

/// The least that an FEC payload for ST 2022-6 can be.
const LEAST_PAYLOAD: usize = st2022_5::HEADER + st2022_6::HEADER + st2022_6::MEDIA_BYTES;

/// What a flow of FEC packets protects.
#[derive(Debug, Clone, Copy)]
pub struct RepairAnalysis {
    /// The step between the sequence numbers of a set: 1 in a row, and L in a column.
    pub offset: u16,
    /// The packets in a set: L in a row, and D in a column.
    pub count: u16,
    /// Where its media goes, if that was seen. It is set when the analyser finishes.
    pub protects: Option<SocketAddrV4>,
    /// Which stream it is. A matrix of one column looks like rows until its media is found.
    pub stream: RepairStream,
}

impl RepairAnalysis {
    /// Reads the start of an RTP payload that had `length` bytes, if it is FEC for ST 2022-6.
    #[inline]
    pub(in crate::measure::analysis) fn of_packet(payload: &[u8], length: usize) -> Option<Self> {
        let (header, _) = st2022_5::Header::parse(payload)?;
        (length >= LEAST_PAYLOAD).then_some(Self {
            offset: header.offset,
            count: header.count,
            protects: None,
            stream: match header.offset {
                1 => RepairStream::Rows,
                _ => RepairStream::Columns,
            },
        })
    }

    /// Returns the matrix that a signal's FEC flows make up, unless it has none for the columns.
    pub(in crate::measure::analysis) fn matrix_of(flows: &[Self]) -> Option<Matrix> {
        let find = |stream| flows.iter().find(|flow| flow.stream == stream);
        let columns = find(RepairStream::Columns)?;
        Some(Matrix {
            columns: columns.offset,
            rows: columns.count,
            protects_rows: find(RepairStream::Rows).is_some(),
        })
    }
}

/// Returns where the columns and then the rows of the media at `destination` would go. Its SDP
/// says, or else the standard.
pub(in crate::measure::analysis) fn repair_addresses(
    destination: SocketAddrV4,
    stated: Option<Stated>,
) -> Vec<SocketAddrV4> {
    let mut addresses = stated.map_or(Vec::new(), |stated| stated.path.repair.clone());
    let unstated = RepairStream::ALL.into_iter().skip(addresses.len());
    addresses.extend(unstated.filter_map(|stream| stream.beside(destination)));
    addresses
}
