use std::process::Output;

/// A command that has ended.
#[derive(Debug)]
pub struct Run {
    /// Its arguments.
    pub command: String,
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Run {
    /// Keeps what `command` left.
    pub fn new(command: &str, output: Output) -> Self {
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        Self {
            command: command.to_owned(),
            code: output.status.code(),
            stdout: output.stdout,
            stderr,
        }
    }

    /// Its output, trimmed. It must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "`{}` failed: {}", self.command, self.stderr);
        String::from_utf8_lossy(&self.stdout).trim().to_owned()
    }

    /// It must have exited with `code`, said `message`, and printed no data.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        let Self { command, stderr, .. } = &self;
        assert_eq!(self.code, Some(code), "`{command}` said: {stderr}");
        assert!(stderr.contains(message), "`{command}` should say {message:?}, not: {stderr}");
        assert_eq!(String::from_utf8_lossy(&self.stdout), "", "`{command}` printed data");
    }
}
