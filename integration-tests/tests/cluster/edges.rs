//! Requests, commands and links that go wrong at the edge of a node.
