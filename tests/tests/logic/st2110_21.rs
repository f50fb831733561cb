//! The judge of ST 2110-21 is itself checked here.

use grainline_tests::judge::{SenderType, Stream};

/// The figures of the EBU's LIST for 1080i59.94.
#[test]
fn the_model_gives_the_published_figures() {
    let stream = Stream {
        rows: 1080,
        has_two_fields: true,
        frames: 30_000,
        seconds: 1001,
        packets: 4320,
        max_udp: 1460,
        sender: SenderType::Narrow,
    };
    assert!((stream.trs() - 7414.815).abs() < 0.001);
    assert!((stream.troffset() - 652_504.0).abs() < 1.0);
    assert_eq!((stream.cmax(), stream.vrx_full()), (4, 8));
}
