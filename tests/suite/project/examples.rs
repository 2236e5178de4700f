//! The library's examples, as `cargo test` has built them.

#[test]
fn the_architectures_service_is_that_of_the_example() {
    let page = include_str!("../../../docs/architecture.md").replace('\r', "");
    let example = include_str!("../../../bridge/examples/hot_plug.rs").replace('\r', "");
    let mut blocks = page.split("```rust\n").skip(1).filter_map(|rest| rest.split("```").next());
    let shown = blocks.find(|block| block.contains("Readers::new")).unwrap();
    assert!(example.contains(shown), "{shown}");
}

/// That is what Windows gives a program's first thread, and these builds are not optimised.
#[cfg(unix)]
#[test]
fn the_examples_and_the_program_run_on_a_stack_of_one_mebibyte() {
    use crate::support::process::{cardbridge, run};
    use crate::support::shared::Shared;
    use crate::support::tls::Served;

    let built = std::path::PathBuf::from(cardbridge("").get_program());
    let on_small_stack = |name: &str, arguments: &str| {
        let mut command = std::process::Command::new("sh");
        command.args(["-c", "ulimit -s 1024 && exec \"$@\"", "sh"]).arg(built.with_file_name(name));
        command.args(arguments.split_whitespace()).env_clear();
        command
    };
    let sources = concat!(env!("CARGO_MANIFEST_DIR"), "/../bridge/examples");
    for source in std::fs::read_dir(sources).unwrap() {
        let name = source.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        assert!(!run(on_small_stack(&format!("examples/{name}"), "")).ok().is_empty(), "{name}");
    }
    for line in ["demo", "--reader sim conform --filter direct.auth"] {
        run(on_small_stack("cardbridge", line)).ok();
    }
    let shared = Shared::start(on_small_stack("cardbridge", "--wait --reader sim share"));
    run(shared.host("apdu 80010000")).ok();
    let served = Served::start(on_small_stack("cardbridge", "--wait --reader sim serve"));
    served.client().expect_echo(b"small");
}
