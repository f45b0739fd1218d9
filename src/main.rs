fn main() -> std::process::ExitCode {
    herald_server::run(std::env::args_os().skip(1))
}
