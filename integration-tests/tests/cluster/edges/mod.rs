//! Requests, commands and links that go wrong at the edge of a node.

mod commands;
mod cookies;
mod exchange;
mod links;
mod process;
mod reruns;
mod transfers;
