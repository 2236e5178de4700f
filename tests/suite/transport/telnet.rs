//! A serial server that was left in telnet mode.

use cardbridge::{ErrorKind, Reader, Retry};

use crate::support::process::{Sim, run};
use crate::support::{assert_has, keyed};

const ADVICE: &str = "is in telnet mode, and must be raw";

#[test]
fn a_port_in_telnet_mode_is_named_as_the_cause() {
    for port in ["--listen 0", "--net 0"] {
        let sim = Sim::start(&format!("{port} --card echo --habit telnet"));
        for command in ["apdu 8001000001FF", "--protocol ccid info", "serve --listen 0"] {
            run(sim.host(command)).fails(1, ADVICE);
        }
        let conform = run(sim.host("conform")).fails(1, "");
        assert_has(&(conform.out + &conform.err), ADVICE);
    }
}

#[tokio::test]
async fn a_port_in_telnet_mode_is_no_wrong_key_and_not_worth_another_try() {
    let sim = Sim::start("--habit telnet");
    let error = Reader::open(&format!("tcp:{}", sim.address), keyed()).await.unwrap_err();
    assert_eq!((error.kind(), error.retry()), (ErrorKind::Protocol, Retry::Useless), "{error}");
}
