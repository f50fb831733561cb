//! Bad input gets its cause, and destroys nothing.

use grainline_tests::{Lab, Side, need};

#[test]
fn files_and_formats_that_do_not_fit_are_named() {
    let lab = Lab::offline();
    lab.run(
        "grainline copy --from bars --format 96x48p25 --frames 2 --to clip.v210; head -c 20000 clip.v210 >short.v210; : >empty.v210
         grainline send --from bars --format 720p50 --frames 3 --to 239.0.0.1:5004 --pcap s.pcap; cp clip.v210 kept.v210",
    );
    let receive = "grainline receive --pcap s.pcap --to null --listen";
    for (command, code, cause) in [
        (
            "grainline copy --from short.v210 --format 96x48p25 --to kept.v210",
            2,
            "short.v210 is short",
        ),
        (
            "grainline copy --from - --layout v210 --format 96x48p25 --to null <short.v210",
            2,
            "is short",
        ),
        (
            "cat short.v210 | grainline copy --from - --layout v210 --format 96x48p25 --to null",
            2,
            "7712 bytes into frame 1",
        ),
        (
            "grainline copy --from empty.v210 --format 96x48p25 --to kept.v210",
            2,
            "is empty",
        ),
        (
            "grainline copy --from missing.v210 --format 96x48p25 --to kept.v210",
            2,
            "No such file",
        ),
        (
            "grainline copy --from clip.v210 --format 96x48p25 --depth 12 --to kept.v210",
            2,
            "v210 holds YCbCr-4:2:2 10-bit",
        ),
        (
            "grainline copy --from kept.v210 --format 96x48p25 --to ./kept.v210",
            2,
            "both read and written",
        ),
        (
            "grainline copy --from bars --format 96x48p25 --sampling rgb --to kept.v210",
            2,
            "v210 holds",
        ),
        (
            "grainline copy --from bars --format 96x48p25 --to kept.v210 no/such/folder",
            2,
            "cannot create",
        ),
        (
            "grainline copy --from bars --format 96x48p25 --to - --json",
            2,
            "standard output",
        ),
        (
            "grainline copy --from bars --format 96x48p25 --to /dev/full",
            1,
            "No space left",
        ),
        (
            "grainline send --from bars --format 1080i50 --sampling 420 --to 239.0.0.1:5004 \
             --pcap kept.v210",
            2,
            "only as progressive",
        ),
        (
            "grainline send --from bars --format 720p50 --max-udp 9000 --to 239.0.0.1:5004 \
             --pcap kept.v210",
            2,
            "8960",
        ),
        (
            "grainline send --from bars --format 720p50 --to 239.0.0.1:5004 --iface nosuch0",
            2,
            "no interface \"nosuch0\"",
        ),
        (
            "grainline send --from bars --format 720p50 --to 239.0.0.1:5004 --backend null \
             --cores 999",
            2,
            "core 999",
        ),
        (
            &format!("{receive} 239.0.0.1:5004 --format 1080p50"),
            2,
            "720 rows of 3200 bytes",
        ),
        (
            &format!("{receive} 239.0.0.1:5004 --format 720p50 --depth 8"),
            2,
            "720 rows of 3200 bytes",
        ),
        (
            &format!("{receive} 239.0.0.1:6000 --format 720p50"),
            2,
            "instead there were packets to 239.0.0.1:5004",
        ),
        (
            "grainline receive --pcap clip.v210 --listen 239.0.0.1:5004 --format 720p50 \
             --to kept.v210",
            2,
            "pcap or pcapng",
        ),
        (
            "grainline receive --sdp clip.v210 --to kept.v210",
            2,
            "no m= line",
        ),
    ] {
        lab.start(command).finish().assert_fails(code, cause);
        lab.assert_same("kept.v210", "clip.v210");
    }
}

#[test]
fn a_network_that_does_not_fit_is_named() {
    let lab = need!(Lab::veth(1500));
    let send = "grainline send --from bars --format 720p50 --frames 1";
    for (command, code, cause) in [
        (
            format!("{send} --to 192.0.2.2:5004 --max-udp 8960"),
            2,
            "above the MTU of veth0, which is 1500",
        ),
        (
            format!("{send} --to 192.0.2.2:5004 --max-udp 8960 --backend udp"),
            2,
            "--max-udp 1480",
        ),
        (
            format!("{send} --to 239.0.0.1:5004"),
            2,
            "no route to 239.0.0.1",
        ),
        (
            format!("{send} --to 192.0.2.99:5004 --backend xdp"),
            1,
            "does not answer ARP",
        ),
        (
            "grainline receive --listen 192.0.2.99:5004 --format 720p50 --to null".to_owned(),
            2,
            "not an address of this machine",
        ),
        (
            format!("ip link set veth0 down; {send} --to 239.0.0.1:5004 --iface veth0"),
            1,
            "ip link set veth0 up",
        ),
    ] {
        lab.start_at(Side::Sender, &command)
            .finish()
            .assert_fails(code, cause);
    }
}
