//! Sends alerts as RFC 5424 messages: over UDP (RFC 5426), TCP with a line each (RFC 6587), or TLS (RFC 5425).

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat};
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use super::{Alert, Failure, Payload, Sink, Template};
use crate::tls;

const PATIENCE: Duration = Duration::from_secs(10);
/// The most that an IPv4 datagram can hold.
const LARGEST_DATAGRAM: usize = 65_507;
const WARNING: u8 = 4;

pub enum Transport {
    Udp,
    Tcp,
    Tls { ca: Option<PathBuf> },
}

pub struct SyslogSink {
    transport: Transport,
    host: String,
    port: u16,
    facility: u8,
    severity: Template,
    message: Payload,
    own_name: String,
    connection: Option<Connection>,
}

enum Connection {
    Udp(UdpSocket),
    Tcp(TcpStream),
    Tls(Box<StreamOwned<ClientConnection, TcpStream>>),
}

fn number_in(names: &str, text: &str) -> Option<u8> {
    let mut numbered = names.split(' ').zip(0u8..);
    let is_named = |names: &str| names.split('|').any(|name| name.eq_ignore_ascii_case(text));
    numbered.find(|(names, number)| is_named(names) || text.parse() == Ok(*number)).map(|(_, number)| number)
}

/// From a name or a number.
pub fn severity_number(text: &str) -> Option<u8> {
    number_in("emerg|emergency alert crit|critical err|error warning|warn notice info|informational debug", text)
}

/// From a name or a number.
pub fn facility_number(text: &str) -> Option<u8> {
    const NAMES: &str = "kern user mail daemon auth syslog lpr news uucp cron authpriv ftp ntp audit alert clock \
                         local0 local1 local2 local3 local4 local5 local6 local7";
    number_in(NAMES, text)
}

/// A header's field is printable ASCII of a bounded length.
fn header_field(text: &str, longest: usize) -> String {
    let field = String::from_iter(text.chars().take(longest).map(|c| if c.is_ascii_graphic() { c } else { '_' }));
    if field.is_empty() { "-".into() } else { field }
}

impl SyslogSink {
    pub fn new(
        transport: Transport,
        (host, port): (&str, u16),
        facility: u8,
        severity: Template,
        message: Payload,
    ) -> SyslogSink {
        let own_name = header_field(&rustix::system::uname().nodename().to_string_lossy(), 255);
        SyslogSink { transport, host: host.to_owned(), port, facility, severity, message, own_name, connection: None }
    }

    fn format(&self, alert: &Alert<'_>) -> Result<String, Failure> {
        let fields = if self.severity.is_constant() { serde_json::Value::Null } else { alert.parse()? };
        let priority = 8 * self.facility + severity_number(&self.severity.fill(&fields)).unwrap_or(WARNING);
        let time = alert.time().and_then(DateTime::from_timestamp_millis);
        let time = time.map_or("-".into(), |time| time.to_rfc3339_opts(SecondsFormat::Millis, true));
        // A line end in a value would begin a message of its own.
        let text = self.message.of(alert)?.replace(|c: char| c < ' ', " ");
        Ok(format!("<{priority}>1 {time} {} espial - {} - {text}", self.own_name, header_field(alert.statement, 32)))
    }

    fn connect(&self) -> io::Result<Connection> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        // A datagram cannot find out which address is listened on, and IPv4 is the likelier.
        let mut addresses = Vec::from_iter((self.host.as_str(), self.port).to_socket_addrs()?);
        addresses.sort_by_key(SocketAddr::is_ipv6);
        for address in addresses {
            outcome = outcome.or_else(|_| self.connect_to(address));
        }
        outcome
    }

    fn connect_to(&self, address: SocketAddr) -> io::Result<Connection> {
        let stream = || {
            let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
            stream.set_write_timeout(Some(PATIENCE))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_nodelay(true).map(|()| stream)
        };
        match &self.transport {
            Transport::Udp => {
                let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
                let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
                socket.connect(address).map(|()| Connection::Udp(socket))
            }
            Transport::Tcp => stream().map(Connection::Tcp),
            Transport::Tls { ca } => {
                let config = tls::client_config(ca.as_deref()).map_err(io::Error::other)?;
                let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
                let mut session = ClientConnection::new(config, name).map_err(io::Error::other)?;
                let mut stream = stream()?;
                session.complete_io(&mut stream)?;
                Ok(Connection::Tls(StreamOwned::new(session, stream).into()))
            }
        }
    }

    fn send(&mut self, messages: &[String]) -> io::Result<()> {
        // A write to a connection that the receiver has closed would succeed, and be lost.
        if self.connection.as_mut().is_some_and(|connection| !connection.is_open().unwrap_or(false)) {
            self.connection = None;
        }
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        connection.send(messages)?;
        self.connection = Some(connection);
        Ok(())
    }

    fn fault(&self, error: &io::Error) -> String {
        format!("cannot send to port {} of {}: {error}", self.port, self.host)
    }
}

impl Connection {
    fn socket(&self) -> Option<&TcpStream> {
        match self {
            Connection::Udp(_) => None,
            Connection::Tcp(stream) => Some(stream),
            Connection::Tls(stream) => Some(&stream.sock),
        }
    }

    fn is_open(&mut self) -> io::Result<bool> {
        self.socket().map_or(Ok(()), |socket| socket.set_nonblocking(true))?;
        let read = match self {
            Connection::Udp(_) => return Ok(true),
            Connection::Tcp(stream) => stream.read(&mut [0; 512]),
            Connection::Tls(stream) => stream.read(&mut [0; 512]),
        };
        self.socket().map_or(Ok(()), |socket| socket.set_nonblocking(false))?;
        Ok(read.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |bytes| bytes > 0))
    }

    fn send(&mut self, messages: &[String]) -> io::Result<()> {
        let framed = |frame: fn(&String) -> String| String::from_iter(messages.iter().map(frame)).into_bytes();
        match self {
            Connection::Udp(socket) => messages.iter().try_for_each(|message| {
                socket.send(message.as_bytes())?;
                socket.take_error()?.map_or(Ok(()), Err)
            }),
            Connection::Tcp(stream) => stream.write_all(&framed(|message| format!("{message}\n"))),
            Connection::Tls(stream) => {
                stream.write_all(&framed(|message| format!("{} {message}", message.len())))?;
                stream.flush()
            }
        }
    }
}

impl Sink for SyslogSink {
    fn open(&mut self) -> Result<Option<u64>, String> {
        self.send(&[]).map(|()| None).map_err(|error| self.fault(&error))
    }

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        let messages = alerts.iter().map(|alert| self.format(alert)).collect::<Result<Vec<_>, _>>()?;
        if matches!(self.transport, Transport::Udp) && messages.iter().any(|it| it.len() > LARGEST_DATAGRAM) {
            return Err(Failure::refused(format!("a datagram holds at most {LARGEST_DATAGRAM} bytes")));
        }
        Ok(self.send(&messages).map_err(|error| self.fault(&error))?)
    }
}
