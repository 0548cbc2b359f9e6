//! The benchmark's load generator, its baseline and its slow link. `scripts/bench` runs them.

mod delay;
mod empty;
mod generator;
mod grpc;
mod http1;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Arguments {
    /// `cargo bench` passes this.
    #[arg(long, hide = true)]
    bench: bool,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Subcommand)]
enum Role {
    /// Answer every call with OK, on loopback, without deciding anything.
    Empty(empty::Ports),
    /// Relay to a store on loopback, and hold each reply.
    Delay(delay::Relay),
    /// Send load to a loopback port, and print the result as JSON.
    Send(generator::Load),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    match Arguments::parse().role {
        Some(Role::Empty(ports)) => empty::serve(ports).await?,
        Some(Role::Delay(relay)) => relay.serve()?,
        Some(Role::Send(load)) => {
            println!("{}", serde_json::to_string(&generator::run(load).await?)?)
        }
        None => println!("Run scripts/bench, which starts the servers and drives this program."),
    }
    Ok(())
}
