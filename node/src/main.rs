//! The `pawl` program.

fn main() -> std::process::ExitCode {
    pawl::main()
}
