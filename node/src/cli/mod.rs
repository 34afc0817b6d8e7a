//! The `pawl` command.

mod arguments;
mod backup;
mod check;
mod cluster;
mod conflicts;
mod copy_attributes;
mod dev;
mod files;
mod get;
mod history;
mod input_watch;
mod location;
mod locks;
mod log_writer;
mod mount;
mod nodes;
mod output;
mod put;
mod remote;
mod restart;
mod run;
mod serve;
mod signals;
mod sparse;
mod status;
mod supervisor;
mod terms;
mod tokens;
mod transactions;
mod views;
mod volumes;
mod workers;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser};

use self::{
    arguments::{Arguments, Command},
    output::note,
};
use crate::{
    control::Link,
    directory::Directory,
    enrolment,
    error::{Error, ErrorKind, Result},
    mount::keeper,
};

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    if error.kind != ErrorKind::OutputClosed && !error.to_string().is_empty() {
        note!("pawl: {error}");
    }
    ExitCode::from(match error.kind {
        ErrorKind::Failed | ErrorKind::NotFound | ErrorKind::NoNode | ErrorKind::OutputClosed => 1,
        ErrorKind::Usage => 2,
        ErrorKind::Exit(code) => code,
        ErrorKind::Temporary => 75,
    })
}

fn run(Arguments { dir, command }: Arguments) -> Result {
    let unnamed = || Error::usage("name the node's directory with --dir DIR, or set PAWL_DIR");
    let packaged = || Some(Directory::packaged()).filter(Directory::may_be_node);
    let directory = || dir.clone().map(Directory::new).or_else(packaged).ok_or_else(unnamed);
    let link = || Link::new(&directory()?);
    match command {
        Command::Dev { nodes } => dev::run(&dir.unwrap_or("pawl-dev".into()), nodes),
        Command::Init(node) => {
            let directory = directory()?;
            enrolment::init(&directory, node)?;
            note!("Created a cluster. Start this node with `{}`.", directory.start_command());
            Ok(())
        }
        Command::Join { token, node } => cluster::join(&directory()?, token, node),
        Command::Invite(terms) => cluster::invite(link()?, terms),
        Command::Serve => serve::run(&directory()?),
        Command::Restart => restart::run(link()?),
        Command::KeepMounts => keeper::process::run(&directory()?).map_err(Error::failed),
        Command::Status(format) => status::show(link()?, format),
        Command::Node(command) => nodes::run(link()?, command),
        Command::Check { volume, format } => check::run(link()?, volume, format),
        Command::Backup(command) => backup::run(link()?, command),
        Command::Peer(command) => cluster::peer(link()?, command),
        Command::Volume(command) => volumes::run(link()?, command),
        Command::Sync { volume, timeout } => cluster::sync(link()?, volume, timeout),
        Command::Lock(command) => locks::run(link()?, command),
        Command::Token(command) => tokens::run(link()?, command),
        Command::View(command) => views::run(link()?, command),
        Command::Mount(arguments) => mount::mount(link()?, arguments),
        Command::Unmount { path } => mount::unmount(link()?, &path),
        Command::Put(arguments) => put::run(link()?, arguments),
        Command::Get(arguments) => get::run(link()?, arguments),
        Command::Pin(target) => volumes::pin(link()?, target.location, true),
        Command::Unpin(target) => volumes::pin(link()?, target.location, false),
        Command::Run(arguments) => run::run(link, arguments),
        Command::Txn(command) => transactions::run(link()?, command),
        Command::History(arguments) => history::history(link()?, arguments),
        Command::Restore(arguments) => history::restore(link()?, arguments),
        Command::File(command) => files::run(link()?, command),
        Command::Conflicts(command) => conflicts::run(link()?, command),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "pawl", &mut script);
            io::stdout().write_all(&script).map_err(Error::output)
        }
        Command::Manpages { directory } => std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &directory))
            .map_err(Error::io("write to", &directory)),
    }
}
