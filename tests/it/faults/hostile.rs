//! Receivers that stall, trickle, reset or never stop talking.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::SinkExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::load::connect;
use crate::delivery::Channel;
use crate::support::*;

const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    Stall,
    Trickle,
    Reset,
    EndlessHead,
    EndlessBody,
    /// A socket that never reads, and acknowledges numbers that it was never sent.
    Babble,
}

impl Habit {
    pub const ALL: [Self; 6] = [
        Self::Stall,
        Self::Trickle,
        Self::Reset,
        Self::EndlessHead,
        Self::EndlessBody,
        Self::Babble,
    ];

    /// Ends when the daemon lets go of the connection.
    async fn indulge(self, mut stream: TcpStream) -> io::Result<()> {
        stream.read_u8().await?;
        let (start, repeated): (&[u8], &[u8]) = match self {
            Self::Stall => return stream.read_to_end(&mut Vec::new()).await.map(drop),
            Self::Reset | Self::Babble => {
                return socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            }
            Self::Trickle => (b"HTTP/1.1 204 ", b"x"),
            Self::EndlessHead => (b"HTTP/1.1 204 OK\r\nX: ", &[b'x'; 1 << 16]),
            Self::EndlessBody => (b"HTTP/1.1 200 OK\r\n\r\n", &[b'x'; 1 << 16]),
        };
        stream.write_all(start).await?;
        loop {
            stream.write_all(repeated).await?;
            sleep(PAUSE).await;
        }
    }
}

pub struct Hostile {
    habit: Habit,
    pub channel: Channel,
    ended: Arc<AtomicU32>,
    _tasks: JoinSet<()>,
}

impl Hostile {
    pub async fn start(daemon: &Daemon, habit: Habit) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let channel = Channel::plain(daemon, &url).await;
        let (ended, mut tasks) = (Arc::<AtomicU32>::default(), JoinSet::new());
        let count = Arc::clone(&ended);
        tasks.spawn(async move {
            loop {
                let (stream, _) = listener.accept().await.unwrap();
                // An error is how most of these conversations end.
                drop(habit.indulge(stream).await);
                count.fetch_add((habit != Habit::Babble).into(), Ordering::Relaxed);
            }
        });
        if habit == Habit::Babble {
            let (uri, count) = (channel.uri(), Arc::clone(&ended));
            tasks.spawn(async move {
                loop {
                    let mut socket = connect(&uri).await;
                    let stray = "3GPP-WS-Notif-Seq: 999999\r\n204\r\n\r\n";
                    while socket.send(stray.into()).await.is_ok() {
                        sleep(PAUSE / 10).await;
                    }
                    count.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        Self {
            habit,
            channel,
            ended,
            _tasks: tasks,
        }
    }

    pub async fn has_been_cut_off_twice(&self) {
        let what = format!("two connections to {:?} to end", self.habit);
        until(&what, async || self.ended.load(Ordering::Relaxed) >= 2).await;
    }

    pub fn stop(self) -> (Habit, Channel) {
        (self.habit, self.channel)
    }
}
