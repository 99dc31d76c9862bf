//! A price server: answers each line of TCP with the newest price of that product, from memory.
//!
//!     tailcast stream create prices --shards 4
//!     echo 'tea=3.20' | tailcast produce prices --key-separator =
//!     cargo run -p tailcast-client --example prices -- 127.0.0.1:7400 prices 127.0.0.1:7500 &
//!     echo tea | nc -N 127.0.0.1 7500
//!
//! Run `tailcast snapshot create prices` now and then, and a new server starts from that instead of the first record.

use std::{error::Error, io};
use tailcast_client::{Client, ConsumerOptions, Table};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

const MAX_LINE_BYTES: u64 = 1024;

async fn answer(socket: TcpStream, prices: Table) -> io::Result<()> {
    let mut socket = BufReader::new(socket);
    let mut line = Vec::new();
    while (&mut socket).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await? > 0 {
        // No price is better than one that has stopped changing.
        prices.check().map_err(io::Error::other)?;
        let price = prices.get(line.trim_ascii_end());
        socket.write_all(&[price.as_deref().unwrap_or(b"unknown"), b"\n"].concat()).await?;
        line.clear();
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().collect();
    let [_, server, stream, address] = &args[..] else {
        return Err("usage: prices SERVER STREAM ADDRESS".into());
    };
    let prices = Client::new(server)?.table(stream, ConsumerOptions::new()).await?;
    let listener = TcpListener::bind(address).await?;
    println!("serving {} prices at {}", prices.len(), listener.local_addr()?);
    loop {
        tokio::spawn(answer(listener.accept().await?.0, prices.clone()));
    }
}
