//! Asking DNS servers one question: over UDP, and again over TCP if the answer is cut short.
//!
//! The C library's resolver gives only addresses, and cannot be pointed at other servers.

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE, header_buffer};
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, Instant};
use uuid::Uuid;

/// How long a server has for one answer.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How often a server that is silent is asked, since a datagram can be lost.
const ATTEMPTS: usize = 2;
/// A server should send 512 bytes at most, but some send more.
const MAX_DATAGRAM_BYTES: usize = 4096;

/// One record of an answer.
pub struct Record {
    /// What it says.
    pub data: RData<'static>,
    /// For how many seconds that holds.
    pub ttl: u32,
}

/// Why a question has no answer.
#[derive(Debug)]
pub enum Failure {
    /// The servers that replied would not or could not answer this question.
    Declined(String),
    /// No server replied in time with anything that can be read.
    Silent(String),
}

/// A stub resolver.
pub struct Resolver {
    /// The one that answered last is first.
    servers: Vec<SocketAddr>,
    timeout: Duration,
}

impl Resolver {
    /// Makes a resolver that asks these servers in turn.
    pub fn new(servers: Vec<SocketAddr>) -> Self {
        Self {
            servers,
            timeout: TIMEOUT,
        }
    }

    /// Returns a name's records of one type. A name that does not exist has none.
    pub fn ask(&mut self, name: &Name, kind: TYPE) -> Result<Vec<Record>, Failure> {
        let mut silence = "there is no DNS server".to_owned();
        let mut refusal = None;

        for _ in 0..ATTEMPTS {
            for (index, &server) in self.servers.iter().enumerate() {
                match Query::new(name, kind, self.timeout).send_to(server) {
                    Ok(Reply::Records(records)) => {
                        self.servers[..=index].rotate_right(1);
                        return Ok(records);
                    }
                    Ok(Reply::Error(code)) => {
                        refusal = Some(format!("the DNS server {server} answers {code:?}"));
                    }
                    Err(error) => silence = format!("the DNS server {server} {}", explain(&error)),
                }
            }
            if let Some(refusal) = refusal {
                return Err(Failure::Declined(refusal));
            }
        }
        Err(Failure::Silent(silence))
    }
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => "does not answer in time".to_owned(),
        ErrorKind::InvalidData => "sends what is not an answer to the question".to_owned(),
        _ => format!("cannot be reached: {error}"),
    }
}

enum Reply {
    Records(Vec<Record>),
    Error(RCODE),
}

/// One question to one server.
struct Query<'a> {
    id: u16,
    name: &'a Name<'a>,
    kind: TYPE,
    timeout: Duration,
}

impl<'a> Query<'a> {
    fn new(name: &'a Name<'a>, kind: TYPE, timeout: Duration) -> Self {
        Self {
            // The low bits of such a UUID come from the kernel's generator.
            id: Uuid::new_v4().as_u128() as u16,
            name,
            kind,
            timeout,
        }
    }

    fn send_to(&self, server: SocketAddr) -> io::Result<Reply> {
        let mut packet = Packet::new_query(self.id);
        packet.set_flags(PacketFlag::RECURSION_DESIRED);
        let question = Question::new(self.name.clone(), self.kind.into(), CLASS::IN.into(), false);
        packet.questions.push(question);
        let message = packet.build_bytes_vec().map_err(io::Error::other)?;

        match self.over_udp(server, &message)? {
            Some(reply) => Ok(reply),
            None => self.over_tcp(server, &message),
        }
    }

    /// Returns `None` if the answer does not fit a datagram.
    fn over_udp(&self, server: SocketAddr, message: &[u8]) -> io::Result<Option<Reply>> {
        let socket = match server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        socket.connect(server)?;
        socket.send(message)?;

        let deadline = Instant::now() + self.timeout;
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        let mut has_seen_rubbish = false;
        loop {
            let received = time_until(deadline)
                .and_then(|left| socket.set_read_timeout(Some(left)))
                .and_then(|()| socket.recv(&mut buffer));
            let datagram = match received {
                Ok(length) => &buffer[..length],
                Err(_) if has_seen_rubbish => return Err(ErrorKind::InvalidData.into()),
                Err(error) => return Err(error),
            };

            if self.is_truncated_reply(datagram) {
                return Ok(None);
            }
            match self.read_reply(datagram) {
                Some(reply) => return Ok(Some(reply)),
                // The true answer may be behind it.
                None => has_seen_rubbish = true,
            }
        }
    }

    /// Each message follows its length, in two bytes (RFC 1035 §4.2.2).
    fn over_tcp(&self, server: SocketAddr, message: &[u8]) -> io::Result<Reply> {
        let deadline = Instant::now() + self.timeout;
        let mut stream = TcpStream::connect_timeout(&server, self.timeout)?;
        let length = (message.len() as u16).to_be_bytes();
        stream.write_all(&[&length, message].concat())?;

        let mut length = [0; 2];
        fill(&mut stream, &mut length, deadline)?;
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        fill(&mut stream, &mut reply, deadline)?;

        self.read_reply(&reply).ok_or(ErrorKind::InvalidData.into())
    }

    /// Looks only at the header, since the rest may end in the middle of a record.
    fn is_truncated_reply(&self, message: &[u8]) -> bool {
        const HEADER_BYTES: usize = 12;
        let flags = PacketFlag::RESPONSE | PacketFlag::TRUNCATION;

        message.len() >= HEADER_BYTES
            && header_buffer::id(message).is_ok_and(|id| id == self.id)
            && header_buffer::has_flags(message, flags).unwrap_or(false)
    }

    /// Returns `None` unless the message is a reply to this very question.
    fn read_reply(&self, message: &[u8]) -> Option<Reply> {
        let packet = Packet::parse(message).ok()?;
        if packet.id() != self.id || !packet.has_flags(PacketFlag::RESPONSE) {
            return None;
        }
        // A refusal need not repeat the question.
        if !matches!(packet.rcode(), RCODE::NoError | RCODE::NameError) {
            return Some(Reply::Error(packet.rcode()));
        }

        let question = packet.questions.first()?;
        let asked = question.qname.to_string();
        if question.qtype != self.kind.into() || !asked.eq_ignore_ascii_case(&self.name.to_string())
        {
            return None;
        }

        // A record may have another name than the question, where the server has followed a CNAME.
        let answers = packet.answers.into_iter();
        let wanted = answers.filter(|answer| answer.rdata.type_code() == self.kind);
        let records = wanted.map(|answer| Record {
            ttl: answer.ttl,
            data: answer.rdata.into_owned(),
        });
        Some(Reply::Records(records.collect()))
    }
}

fn time_until(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() {
        return Err(ErrorKind::TimedOut.into());
    }
    Ok(left)
}

/// Unlike `read_exact`, this gives up on a server that sends a byte now and then.
fn fill(stream: &mut TcpStream, mut buffer: &mut [u8], deadline: Instant) -> io::Result<()> {
    while !buffer.is_empty() {
        stream.set_read_timeout(Some(time_until(deadline)?))?;
        match stream.read(buffer)? {
            0 => return Err(ErrorKind::InvalidData.into()),
            length => buffer = &mut buffer[length..],
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use simple_dns::ResourceRecord;
    use simple_dns::rdata::A;

    fn name() -> Name<'static> {
        Name::new_unchecked("registry.example")
    }

    /// A reply that gives an address.
    fn reply(id: u16, name: Name, address: u32) -> Vec<u8> {
        let mut packet = Packet::new_reply(id);
        let question = Question::new(name.clone(), TYPE::A.into(), CLASS::IN.into(), false);
        packet.questions.push(question);
        let record = ResourceRecord::new(name, CLASS::IN, 60, RData::A(A { address }));
        packet.answers.push(record);
        packet.build_bytes_vec_compressed().unwrap()
    }

    /// Starts a server that sends these datagrams for the id of the first question.
    fn server(datagrams: fn(u16) -> Vec<Vec<u8>>) -> SocketAddr {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = socket.local_addr().unwrap();
        std::thread::spawn(move || {
            let mut question = [0; 512];
            let (_, client) = socket.recv_from(&mut question).unwrap();
            for datagram in datagrams(header_buffer::id(&question).unwrap()) {
                socket.send_to(&datagram, client).unwrap();
            }
        });
        address
    }

    #[test]
    fn rubbish_and_answers_to_other_questions_are_passed_over() {
        let server = server(|id| {
            vec![
                vec![],
                vec![0xff; 3],
                reply(id.wrapping_add(1), name(), 1),
                reply(id, Name::new_unchecked("other.example"), 2),
                reply(id, name(), 3),
            ]
        });
        let mut resolver = Resolver::new(vec![server]);
        resolver.timeout = Duration::from_secs(60);

        let records = resolver.ask(&name(), TYPE::A).unwrap();
        assert_eq!(records[0].data, RData::A(A { address: 3 }));
        assert_eq!(records[0].ttl, 60);
    }

    #[test]
    fn a_server_that_never_answers_is_given_up() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut resolver = Resolver::new(vec![socket.local_addr().unwrap()]);
        resolver.timeout = Duration::from_millis(10);

        let Err(Failure::Silent(cause)) = resolver.ask(&name(), TYPE::A) else {
            panic!("it has answered");
        };
        assert!(cause.contains("does not answer in time"), "{cause}");
    }

    #[test]
    fn no_damage_to_a_reply_causes_a_panic() {
        let name = name();
        let mut query = Query::new(&name, TYPE::A, TIMEOUT);
        query.id = 1;
        let whole = reply(1, name.clone(), 1);

        for at in 0..whole.len() {
            assert!(query.read_reply(&whole[..at]).is_none());
            for byte in 0..=u8::MAX {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                query.is_truncated_reply(&damaged);
                query.read_reply(&damaged);
            }
        }
    }
}
