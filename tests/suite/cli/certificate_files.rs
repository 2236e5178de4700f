//! Certificates and keys as people have them on disk.

use crate::support::assert_has;
use crate::support::pki::{P256, Pki};
use crate::support::process::{Sim, cardbridge, run};
use crate::support::tls::Served;

/// With `leaf`, which `middle` has issued under `ca`.
fn with_intermediate() -> Pki {
    let pki = Pki::new();
    pki.openssl(&format!("req -x509 -newkey {P256} -nodes -subj /CN=middle -CA @ca.pem -CAkey @ca.key -keyout @middle.key -out @middle.pem"));
    pki.issue("leaf", P256, "localhost", "middle", 30);
    pki
}

fn read(pki: &Pki, name: &str) -> String {
    std::fs::read_to_string(pki.at(&format!("@{name}"))).unwrap()
}

#[test]
fn a_chain_reaches_the_client_whole_however_it_was_joined() {
    let pki = with_intermediate();
    let [leaf, middle, ca, key] =
        ["leaf.pem", "middle.pem", "ca.pem", "leaf.key"].map(|name| read(&pki, name));
    for (joined, told) in [
        (format!("{}{middle}", leaf.trim_end()), ""),
        (format!("{ca}{middle}{leaf}").replace('\n', "\r\n"), "put in order"),
        (format!("subject=CN = leaf\n{leaf}{key}{middle}"), "not used for that: PRIVATE KEY"),
        (format!("{leaf}{middle}{leaf}").replace('\n', " "), "given twice"),
    ] {
        let sim = Sim::start("");
        std::fs::write(pki.at("@joined"), joined).unwrap();
        pki.provision(&sim, "--cert @joined --private-key @leaf.key").fails(0, told);
        let served = Served::start(sim.host("serve"));
        served.client_with(&pki.at("-CAfile @ca.pem -verify_return_error")).expect_echo(b"whole");
    }
}

#[test]
fn a_file_that_the_card_would_refuse_is_named_with_its_cure_before_the_pin() {
    let pki = with_intermediate();
    let [leaf, middle] = ["leaf.pem", "middle.pem"].map(|name| read(&pki, name));
    std::fs::write(pki.at("@cut"), format!("{leaf}{}", &middle[..200])).unwrap();
    std::fs::write(pki.at("@headless"), format!("{leaf}{}", &middle[30..])).unwrap();
    for line in [
        "pkcs12 -export -in @leaf.pem -inkey @leaf.key -passout pass:x -out @bundle",
        "crl2pkcs7 -nocrl -certfile @leaf.pem -out @p7b",
        "pkey -in @leaf.key -aes128 -passout pass:1234 -out @locked",
        "genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-521 -out @p521",
        "genpkey -algorithm ED448 -out @ed448",
        "ecparam -name secp256k1 -genkey -out @k1",
        "genrsa -traditional -out @small 1024",
    ] {
        pki.openssl(line);
    }
    std::fs::write(pki.at("@v1"), include_str!("../../vectors/version-1-certificate.pem")).unwrap();
    for (certificate, key, message) in [
        ("cut", "leaf.key", "block 2: its END CERTIFICATE line is missing"),
        ("headless", "leaf.key", "block 2: its BEGIN line is missing"),
        ("bundle", "bundle", "PKCS#12 bundle: run `openssl pkcs12 -in"),
        ("p7b", "leaf.key", "run `openssl pkcs7"),
        ("v1", "leaf.key", "of version 1, and the card needs version 3"),
        ("leaf.pem", "locked", "passphrase: take it off with `openssl pkey"),
        ("leaf.pem", "p521", "it is a P-521 key"),
        ("leaf.pem", "ed448", "it is an Ed448 key"),
        ("leaf.pem", "k1", "it is a secp256k1 key"),
        ("leaf.pem", "small", "an RSA key of 1024 bits"),
    ] {
        // No PIN is given, so a file that passed would end in the demand for one.
        let line =
            format!("--reader sim tls-se provision --cert @{certificate} --private-key @{key}");
        run(cardbridge(&pki.at(&line))).fails(2, message);
    }

    pki.openssl("pkcs12 -in @bundle -nodes -passin pass:x -out @mended");
    assert_has(
        pki.provision(&Sim::start(""), "--cert @mended --private-key @mended").ok(),
        "loaded",
    );
}
