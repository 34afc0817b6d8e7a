//! Writes through one node, and reads that back through another whose replica may not have it yet.
//!
//! Beside a running `pawl dev`: `cargo run --example session -- pawl-dev/a pawl-dev/b`

use pawl::Client;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let nodes = Vec::from_iter(std::env::args_os().skip(1).map(Client::new));
    let [first, second] = &nodes[..] else {
        return Err("name the directories of two nodes".into());
    };

    let mut session = first.session("data")?;
    session.put("/greeting", "hello".as_bytes())?;

    // The token is all that has to travel.
    let mut resumed = second.session("data")?.resume(session.token());
    println!("{}", String::from_utf8(resumed.read("/greeting")?)?);
    Ok(())
}
