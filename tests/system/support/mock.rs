//! An HTTP server on loopback that records its requests, and answers as a test tells it to.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::Value;

use super::{Folder, until};

#[derive(Clone, Debug)]
pub struct Heard {
    /// Such as `POST /hook`.
    pub line: String,
    /// By their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: String,
    pub at: Instant,
}

impl Heard {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {}", self.body))
    }
}

pub struct Mock {
    pub address: String,
    heard: Arc<Mutex<Vec<Heard>>>,
    ended: Arc<AtomicBool>,
}

/// A whole answer. `head` is a status, perhaps with headers on further lines.
pub fn answer(head: impl std::fmt::Display, body: &str) -> String {
    let head = head.to_string();
    let (status, headers) = head.split_once('\n').map_or((&*head, String::new()), |(s, h)| (s, format!("{h}\r\n")));
    format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
}

/// Gets a request, and how many came before it.
pub trait Answerer: Fn(&Heard, usize) -> String + Send + Sync + 'static {}
impl<F: Fn(&Heard, usize) -> String + Send + Sync + 'static> Answerer for F {}

impl Mock {
    pub fn accepting() -> Mock {
        Mock::start(|_, _| answer(200, ""))
    }

    pub fn start(answerer: impl Fn(&Heard, usize) -> String + Send + Sync + 'static) -> Mock {
        Mock::listen(None, answerer)
    }

    /// Shows the certificate that `write_certificates` made in `folder`.
    pub fn with_tls(folder: &Folder) -> Mock {
        let config = espial_connectors::tls::server_config(&folder.path("cert.pem"), &folder.path("key.pem"), None);
        Mock::listen(Some(config.unwrap()), |_: &Heard, _| answer(200, ""))
    }

    fn listen(tls: Option<Arc<ServerConfig>>, answerer: impl Answerer) -> Mock {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let mock = Mock { address, heard: Arc::default(), ended: Arc::default() };
        let (heard, ended, answerer) = (mock.heard.clone(), mock.ended.clone(), Arc::new(answerer));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !ended.load(Ordering::Relaxed)) {
                let (heard, answerer, tls) = (heard.clone(), answerer.clone(), tls.clone());
                std::thread::spawn(move || match tls {
                    Some(tls) => {
                        serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream), &heard, &*answerer)
                    }
                    None => serve(stream, &heard, &*answerer),
                });
            }
        });
        mock
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn heard(&self) -> Vec<Heard> {
        self.heard.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_requests(&self, count: usize) -> Vec<Heard> {
        until(&format!("{count} requests"), || Some(self.heard()).filter(|heard| heard.len() >= count))
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.ended.store(true, Ordering::Relaxed);
        TcpStream::connect(&self.address).ok();
    }
}

fn serve(stream: impl Read + Write, heard: &Mutex<Vec<Heard>>, answerer: &impl Answerer) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head = Vec::from_iter(stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
        let Some((line, _)) = head.first().and_then(|line| line.rsplit_once(' ')) else { return Ok(()) };
        let headers = head.iter().filter_map(|line| line.split_once(": "));
        let headers = BTreeMap::from_iter(headers.map(|(name, value)| (name.to_lowercase(), value.to_owned())));
        let mut body = String::new();
        stream
            .by_ref()
            .take(headers.get("content-length").map_or(0, |it| it.parse().unwrap()))
            .read_to_string(&mut body)?;
        let request = Heard { line: line.to_owned(), headers, body, at: Instant::now() };
        let before = {
            let mut heard = heard.lock().unwrap();
            heard.push(request.clone());
            heard.len() - 1
        };
        stream.get_mut().write_all(answerer(&request, before).as_bytes())?;
        stream.get_mut().flush()?;
    }
}
