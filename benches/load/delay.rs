//! A relay on loopback that holds each reply, so that a store seems far away.
//!
//! It uses threads, because tokio's timer is only exact to a millisecond.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

#[derive(Clone, Copy, clap::Args)]
pub struct Relay {
    #[arg(long)]
    port: u16,
    #[arg(long)]
    store_port: u16,
    #[arg(long)]
    milliseconds: u64,
}

impl Relay {
    pub fn serve(self) -> io::Result<()> {
        for client in TcpListener::bind((Ipv4Addr::LOCALHOST, self.port))?.incoming() {
            let client = client?;
            thread::spawn(move || self.join(&client));
        }
        Ok(())
    }

    fn join(self, client: &TcpStream) -> io::Result<()> {
        let store = &TcpStream::connect((Ipv4Addr::LOCALHOST, self.store_port))?;
        client.set_nodelay(true)?;
        store.set_nodelay(true)?;
        let (held, due) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || pass_commands(client, store));
            scope.spawn(move || release(due, client));
            self.hold(store, held)
        })
    }

    fn hold(self, mut store: &TcpStream, held: mpsc::Sender<(Instant, Vec<u8>)>) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = store.read(&mut buffer)?;
            let due = Instant::now() + Duration::from_millis(self.milliseconds);
            if length == 0 || held.send((due, buffer[..length].to_vec())).is_err() {
                return Ok(());
            }
        }
    }
}

fn pass_commands(mut client: &TcpStream, mut store: &TcpStream) -> io::Result<()> {
    let copied = io::copy(&mut client, &mut store);
    store.shutdown(Shutdown::Both)?;
    copied.map(drop)
}

fn release(replies: mpsc::Receiver<(Instant, Vec<u8>)>, mut client: &TcpStream) -> io::Result<()> {
    for (due, reply) in replies {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        client.write_all(&reply)?;
    }
    client.shutdown(Shutdown::Both)
}
