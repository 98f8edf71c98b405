fn main() -> std::process::ExitCode {
    holdfastd::main()
}
