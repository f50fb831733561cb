//! HTTPS, as a server judged by curl and OpenSSL, and as a client of Python's TLS.

use crate::nmos::{NODE, SINGLE, activate, id_of};
use crate::plant_services::{await_status, in_namespace, says};
use grainline_tests::dnsmasq::Zone;
use grainline_tests::registry::MockRegistry;
use grainline_tests::studio::Studio;
use grainline_tests::{Lab, eventually, need};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

const URL: &str = "https://localhost:8443";
const TOKEN: &str = "a-token-for-tests";
const HTTPS: &str = "[http]\ncertificate = 'first.crt'\nkey = 'first.key'\nhosts = ['localhost']\n";
const SENDER: &str =
    "[[channel]]\nname = 'out'\nfrom = 'bars'\nformat = '160x90p25'\nto = '127.0.0.1:5404'\n";

/// Ends TLS on port 8444, in front of the mock registry on 8002.
const TLS_FRONT: &str = "
import socket, socketserver, ssl, select
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain('second.crt', 'second.key')
class Relay(socketserver.BaseRequestHandler):
    def handle(self):
        near = context.wrap_socket(self.request, server_side=True)
        far = socket.create_connection(('127.0.0.1', 8002))
        while True:
            source = select.select([near, far], [], [])[0][0]
            data = source.recv(1 << 16)
            if not data:
                return
            (far if source is near else near).sendall(data)
server = socketserver.ThreadingTCPServer(('127.0.0.1', 8444), Relay)
print('listening', flush=True)
server.serve_forever()
";

/// Makes an authority, `ca`, and two certificates of it, `first` and `second`.
fn issue_certificates(lab: &Lab) {
    lab.run(
        "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
         $new -subj /CN=authority -keyout ca.key -out ca.crt
         for name in first second; do
             $new -subj /CN=$name -keyout $name.key -out $name.crt -CA ca.crt -CAkey ca.key \
                 -addext basicConstraints=CA:FALSE \
                 -addext subjectAltName=DNS:localhost,DNS:server.plant.example
         done",
    );
}

/// Replaces the channel file in one step.
fn configure(lab: &Lab, tables: &[&str]) {
    lab.write("s.new", format!("version = 1\n{}", tables.concat()));
    std::fs::rename(lab.path("s.new"), lab.path("s.toml")).unwrap();
}

fn start_secure(lab: &Lab) -> Studio {
    Studio::start_by(lab, "grainline run s.toml --http 127.0.0.1:8443", URL)
}

fn curl(lab: &Lab, arguments: &str) -> String {
    let command = format!("curl -sS --noproxy '*' --cacert ca.crt {arguments}");
    lab.run(&command).stdout
}

fn get(lab: &Lab, path: &str) -> Value {
    let text = curl(lab, &format!("-f --oauth2-bearer {TOKEN} {URL}/{path}"));
    serde_json::from_str(&text).unwrap()
}

#[test]
fn check_says_what_is_wrong_with_a_certificate_or_the_plants_settings() {
    let lab = Lab::offline();
    issue_certificates(&lab);
    lab.run(
        "openssl x509 -in first.crt -outform der -out der.crt; head -n 3 first.crt >short.crt
         openssl pkey -in first.key -aes128 -passout pass:secret -out locked.key
         cat first.key first.crt >both.pem",
    );
    let pair = |certificate, key| format!("[http]\ncertificate = '{certificate}'\nkey = '{key}'");
    let nmos = |line| format!("[nmos]\n{line}");

    for (table, start, cause) in [
        (
            pair("none.crt", "first.key"),
            "line 3: `certificate`",
            "cannot read",
        ),
        (
            pair("der.crt", "first.key"),
            "line 3: `certificate`",
            "must be PEM",
        ),
        (
            pair("short.crt", "first.key"),
            "line 3: `certificate`",
            "cut short",
        ),
        (
            pair("first.crt", "second.key"),
            "line 4: `key`",
            "not the key of the first certificate",
        ),
        (
            pair("first.crt", "first.crt"),
            "line 4: `key`",
            "no whole `PRIVATE KEY`",
        ),
        (
            pair("first.crt", "locked.key"),
            "line 4: `key`",
            "passphrase",
        ),
        (pair("first.crt", "."), "line 4: `key`", "is not a file"),
        (
            "[http]\nkey = 'first.key'".to_owned(),
            "line 3",
            "needs `certificate`",
        ),
        (nmos("ca = 'ca.key'"), "line 3: `ca`", "BEGIN CERTIFICATE"),
        (nmos("system = 'https://'"), "line 3: `system`", "a URL"),
        (nmos("domain = 'a b'"), "line 3: `domain`", "a DNS name"),
        (nmos("dns_servers = ['ns1']"), "line 3", "needs addresses"),
    ] {
        configure(&lab, &[&table, "\n", SENDER]);
        let checked = lab.start("grainline check s.toml").finish();
        checked.assert_fails(2, start).assert_says(cause);
    }

    configure(&lab, &[&pair("both.pem", "both.pem"), "\n", SENDER]);
    lab.run("grainline check s.toml");
}

#[test]
fn it_serves_https_and_takes_a_renewed_certificate_while_the_media_goes_on() {
    let lab = need!(Lab::veth(1500));
    in_namespace(&lab, || {
        issue_certificates(&lab);
        // The web process, which has no capabilities, cannot open this.
        lab.run("chown nobody first.key; chmod 600 first.key");
        configure(&lab, &[HTTPS, &format!("token = '{TOKEN}'\n"), SENDER]);
        let _studio = start_secure(&lab);
        let channel = || get(&lab, "api/channels/out");
        eventually("the signal", || channel()["state"] == "live");

        let mut stalled = TcpStream::connect("127.0.0.1:8443").unwrap();
        stalled.write_all(&[22, 3, 1]).unwrap();

        let plain = curl(&lab, "-i http://localhost:8443/api/status");
        assert!(
            plain.contains(" 400 ") && plain.contains("speaks HTTPS"),
            "{plain}"
        );
        assert!(curl(&lab, &format!("-i {URL}/api/status")).contains(" 401 "));
        assert!(curl(&lab, &format!("-i {URL}/?token={TOKEN}")).contains("; Secure"));

        let node = get(&lab, &format!("{NODE}/self"));
        let endpoint = json!({"host": "localhost", "port": 8443, "protocol": "https"});
        assert_eq!(node["api"]["endpoints"], json!([endpoint]));
        for path in ["self", "devices", "senders"] {
            eventually(path, || says(URL)(&get(&lab, &format!("{NODE}/{path}"))));
        }

        let shown = |version: &str| {
            let client = "openssl s_client -connect 127.0.0.1:8443 -CAfile ca.crt";
            let command = format!("{client} -verify_return_error {version} | grep ^subject");
            lab.run(&command).stdout
        };
        assert!(shown("-tls1_2").contains("first"));
        let pids = || {
            let processes = channel()["processes"].as_array().unwrap().clone();
            Vec::from_iter(processes.iter().map(|process| process["pid"].clone()))
        };
        let before = pids();

        lab.run("cp second.crt first.crt");
        eventually("the refusal", || {
            says("not the key of")(&get(&lab, "api/status")["alarms"])
        });
        assert!(shown("-tls1_3").contains("first"));
        lab.run("cp second.key first.key");
        eventually("the renewal", || shown("-tls1_3").contains("second"));
        assert_eq!(pids(), before);

        // Without a limit on the handshake, this connection would last for a minute.
        stalled
            .set_read_timeout(Some(Duration::from_secs(40)))
            .unwrap();
        stalled.read_to_end(&mut Vec::new()).unwrap();
    });
}

#[test]
fn a_registry_and_query_api_found_by_dns_and_a_manifest_are_reached_over_https() {
    let lab = need!(Lab::veth(1500));
    let sending = Lab::offline();
    in_namespace(&lab, || {
        issue_certificates(&lab);
        lab.run(&format!("cp *.crt *.key {}", sending.path("").display()));
        lab.write("front.py", TLS_FRONT);
        let registry = MockRegistry::start(8002);
        let mut front = lab.start("exec /usr/bin/python3 front.py");
        front.wait_for("listening");
        let keys = "api_ver=v1.3 api_proto=https api_auth=false pri=0";
        let mut zone = Zone::default();
        zone.add("register", 8444, keys).add("query", 8444, keys);
        let _dns = zone.serve(&lab, 5300);

        let nmos = "[nmos]\ndomain = 'plant.example.'\ndns_servers = ['127.0.0.1:5300']\n";
        let receiver = "[[channel]]\nname = 'in'\nfrom = 'network'\niface = 'lo'\n";
        configure(&lab, &[nmos, receiver]);
        let studio = Studio::start(&lab);
        await_status(&studio, "/nmos/registry_error", says("UnknownIssuer"));
        assert_eq!(registry.count("node"), 0);

        let ca = "ca = 'ca.crt'\n";
        configure(&lab, &[nmos, ca, receiver]);
        await_status(
            &studio,
            "/nmos/registry",
            says("https://server.plant.example:8444"),
        );
        configure(&sending, &[HTTPS, nmos, ca, SENDER]);
        let _sender = start_secure(&sending);
        eventually("the sender", || registry.count("sender") > 0);

        // A transport file in the wrong format is replaced by the one that the Query API leads to.
        let sender = &get(&sending, &format!("{NODE}/senders"))[0];
        let sdp = curl(&sending, sender["manifest_href"].as_str().unwrap());
        assert!(sdp.contains("width=160"), "{sdp}");
        let change = json!({
            "sender_id": sender["id"],
            "master_enable": true,
            "transport_file": {"type": "application/sdp", "data": sdp.replace("width=160", "width=128")},
        });
        let id = id_of(&studio, "receivers", "in video");
        activate(&studio, "receivers", &id, change);
        eventually("the manifest", || {
            says("width=160")(&studio.get(&format!("{SINGLE}/receivers/{id}/active")))
        });
    });
}
