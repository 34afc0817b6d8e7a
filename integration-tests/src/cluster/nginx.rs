//! nginx, as one process in the foreground.

use std::{fs, net::SocketAddr};

use super::{Cluster, Process, eventually, http_get};

impl Cluster {
    /// Starts nginx beside the founder, with `settings` in its `http` block and `location` for every path.
    pub fn nginx(&self, settings: &str, location: &str) -> (Process, SocketAddr) {
        let http = self.founder().http;
        let address = SocketAddr::new(http.ip(), http.port() + 1000);
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path {it};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{
                 access_log off; log_not_found off; keepalive_requests 1000000; {paths} {settings}
                 server {{ listen {address}; location / {{ {location} }} }}
             }}"
        );
        fs::write(self.path("nginx.conf"), config).unwrap();
        let process = self.spawn("exec nginx -p $PWD -c nginx.conf -e stderr");
        eventually("nginx answers", || http_get(address, "/healthz").is_ok());
        (process, address)
    }
}
