fn main() -> std::process::ExitCode {
    unskew::main()
}
