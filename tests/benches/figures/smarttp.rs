//! The APDUs that a SmartTP card needs for a KiB.

use secure_msg::smarttp::MAX_DATA;

use crate::support::pki::Pki;
use crate::support::tls::s_server;
use crate::support::web::Desk;
use crate::{show, size};

pub(crate) fn apdus_per_kibibyte() {
    let sizes = [1024, size(513, 9) * 1024];
    let (pki, desk) = (Pki::new(), Desk::start("smarttp"));
    for size in sizes {
        std::fs::write(pki.at(&format!("@{size}")), vec![b'a'; size]).unwrap();
        desk.provision("0000", &pki.at(&format!("--ca @ca.pem --page /{size}=@{size}"))).ok();
    }
    // `s_server -WWW` serves the folder that it runs in.
    let own_folder = std::env::current_dir().unwrap();
    std::env::set_current_dir(pki.0.path()).unwrap();
    let (_server, address) = s_server("-cert card.pem -key card.key -WWW");
    std::env::set_current_dir(own_folder).unwrap();
    let server = address.replace("127.0.0.1", "localhost");
    let served = desk.serve(&format!("--allow {server}"));
    let per_kibibyte = |prefix: &str| {
        let [few, many] = sizes.map(|size| {
            let before = desk.apdus.lock().unwrap().len();
            let answer = served.get(&format!("{prefix}/{size}"), &[]);
            assert!(answer.len() > size, "{answer:.2000}");
            desk.apdus.lock().unwrap().len() - before
        });
        (many - few) as f64 * 1024.0 / (sizes[1] - sizes[0]) as f64
    };
    // A PDU from the card takes a command and a fetch. One from a server takes a command.
    let pdus = 1024.0 / MAX_DATA as f64;
    show("SmartTP APDUs per KiB, stored page (baseline computed)", per_kibibyte(""), 2.0 * pdus);
    let fetched = per_kibibyte(&format!("/?ssl={server}"));
    show("SmartTP APDUs per KiB, fetched page (baseline computed)", fetched, 3.0 * pdus);
}
