//! A real S3 server on loopback: moto, from PyPI, which is installed under `target` when it is first needed.

use std::{
    env,
    fs::File,
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
};

const PACKAGES: [&str; 3] = ["moto[s3]==5.2.7", "flask", "flask-cors"];

/// It stops when this is dropped.
pub struct Moto {
    pub address: SocketAddr,
    process: Child,
}

impl Moto {
    /// Starts one with the empty bucket `bucket`. After `requests`, if that is given, it refuses all credentials.
    pub fn start(requests: Option<u32>) -> Option<Self> {
        let home = Path::new(env!("CARGO_TARGET_TMPDIR")).join("moto");
        if !install(&home) {
            assert!(env::var_os("CI").is_none(), "moto could not be installed");
            std::io::stderr()
                .write_all(b"    [SKIPPED a test of S3: it needs python3, with venv and pip]\n")
                .unwrap();
            return None;
        }
        let mut server = Command::new(home.join("bin/moto_server"));
        server
            .args(["--host", "127.0.0.1", "--port", "0"])
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        server
            .envs(requests.map(|count| ("INITIAL_NO_AUTH_ACTION_COUNT", (count + 1).to_string())));
        let mut process = server.spawn().unwrap();
        let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let address =
            log.find_map(|line| line.split_once("http://")?.1.trim().parse().ok()).unwrap();
        std::thread::spawn(move || log.count());
        let moto = Self { address, process };
        assert!(moto.ask("PUT /bucket").starts_with("HTTP/1.1 200"));
        Some(moto)
    }

    /// The key and size of each pack on the bucket's first page.
    pub fn packs(&self) -> Vec<(String, u64)> {
        self.objects().into_iter().filter(|(key, _)| !key.contains("/claims/")).collect()
    }

    /// The sizes of those packs.
    pub fn sizes(&self) -> Vec<u64> {
        self.packs().into_iter().map(|(_, size)| size).collect()
    }

    /// The keys of the claims on the bucket's first page.
    pub fn claims(&self) -> Vec<String> {
        let keys = self.objects().into_iter().map(|(key, _)| key);
        keys.filter(|key| key.contains("/claims/")).collect()
    }

    /// Deletes the objects of the bucket's first page.
    pub fn empty(&self) {
        self.objects().iter().for_each(|(key, _)| self.delete(key));
    }

    pub fn delete(&self, key: &str) {
        self.ask(&format!("DELETE /bucket/{key}"));
    }

    fn objects(&self) -> Vec<(String, u64)> {
        let field = |row: &str, tag: &str| {
            row.split_once(tag).unwrap().1.split('<').next().unwrap().to_owned()
        };
        let listing = self.ask("GET /bucket?list-type=2");
        let rows = listing.split("<Contents>").skip(1);
        rows.map(|row| (field(row, "<Key>"), field(row, "<Size>").parse().unwrap())).collect()
    }

    fn ask(&self, request: &str) -> String {
        let (mut stream, mut reply) = (TcpStream::connect(self.address).unwrap(), String::new());
        let signed = "AWS4-HMAC-SHA256 Credential=id/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
        write!(stream, "{request} HTTP/1.1\r\nHost: {}\r\nAuthorization: {signed}\r\nConnection: close\r\n\r\n", self.address).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

fn install(home: &Path) -> bool {
    let lock = File::create(home.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    let succeeds =
        |command: &mut Command| command.output().is_ok_and(|output| output.status.success());
    // An environment links to the Python that made it, which can be gone.
    home.join("installed").exists() && home.join("bin/python").exists()
        || succeeds(Command::new("python3").args(["-m", "venv", "--clear"]).arg(home))
            && succeeds(Command::new(home.join("bin/pip")).arg("install").args(PACKAGES))
            && File::create(home.join("installed")).is_ok()
}
