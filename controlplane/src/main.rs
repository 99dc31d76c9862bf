fn main() -> std::process::ExitCode {
    tailcast::main()
}
