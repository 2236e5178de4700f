//! Certificates and their chains, checked here so that a file that the card would refuse costs no PIN.

use std::path::{Path, PathBuf};

use x509_parser::prelude::{ASN1Time, X509Certificate, X509Version, parse_x509_certificate};

use super::text::{self, bad};
use super::{Remark, pem, private_key};
use crate::tls_se::Credentials;
use crate::{Result, printable};

/// In seconds. The clock of an authority that has just issued a certificate may be ahead of ours.
const CLOCK_SLACK: i64 = 60;

/// A [`chain`] and what these files hold, for a card.
pub fn credentials(
    chain: &[Vec<u8>],
    key_file: Option<&Path>,
    authority_files: &[PathBuf],
    remark: Remark,
) -> Result<Credentials> {
    let mut all = Credentials::default();
    for der in chain {
        all = all.certificate(der)?;
    }
    for path in authority_files {
        for der in certificates(path, remark)? {
            all = all.anchor(&der)?;
        }
    }
    match key_file {
        Some(path) => all.key(&private_key::read(path, remark)?),
        None => Ok(all),
    }
}

/// The certificates of a file, in its order.
pub fn certificates(path: &Path, remark: Remark) -> Result<Vec<Vec<u8>>> {
    let is_certificate =
        |label: &str| ["CERTIFICATE", "X509 CERTIFICATE", "TRUSTED CERTIFICATE"].contains(&label);
    let mut all = Vec::new();
    for (number, block) in pem::blocks(path, "certificate", is_certificate, remark)? {
        // OpenSSL's trusted form has its own settings after the certificate.
        let (rest, _) = parse_x509_certificate(&block.der).map_err(|_| {
            bad(format_args!("{}, block {number}", text::name(path)), "it is no whole certificate")
        })?;
        all.push(block.der[..block.der.len() - rest.len()].to_vec());
    }
    Ok(all)
}

/// The certificates of all these files as a chain: the card's own first, and then each one's issuer.
pub fn chain(paths: &[PathBuf], remark: Remark) -> Result<Vec<Vec<u8>>> {
    let mut given: Vec<(&Path, Vec<u8>)> = Vec::new();
    for path in paths {
        for der in certificates(path, remark)? {
            if given.iter().any(|(_, known)| *known == der) {
                remark(format!(
                    "note: {}: a certificate is given twice, and is loaded once",
                    text::name(path)
                ));
            } else {
                given.push((path, der));
            }
        }
    }
    let parsed: Vec<_> =
        given.iter().filter_map(|(_, der)| Some(parse_x509_certificate(der).ok()?.1)).collect();
    let order = in_order(&parsed);
    for (place, &at) in order.iter().enumerate() {
        let certificate = &parsed[at];
        let file = text::name(given[at].0);
        let subject = printable(certificate.subject().to_string().as_bytes());
        // A root of version 1 is never parsed by the peer, which has its own copy.
        if certificate.version() != X509Version::V3
            && (place == 0 || !issues(certificate, certificate))
        {
            return Err(bad(
                file,
                format_args!(
                    "the certificate of {subject} is of version 1, and the card needs version 3. \
                     Issue it again with an extension: give `openssl req` the option `-addext \
                     subjectAltName=DNS:NAME`, and `openssl x509 -req` the option \
                     `-copy_extensions copy`"
                ),
            ));
        }
        if place > 0 && !order[..place].iter().any(|&earlier| issues(certificate, &parsed[earlier]))
        {
            remark(format!(
                "warning: {file}: the certificate of {subject} has issued none of the others, and \
                 is loaded all the same"
            ));
        }
    }
    if !order.is_sorted() {
        remark("note: the certificates were put in order, the card's own first".into());
    }
    Ok(order.into_iter().map(|at| given[at].1.clone()).collect())
}

/// Why peers would refuse the first certificate of this chain today, if they would.
pub fn why_out_of_date(chain: &[Vec<u8>]) -> Option<String> {
    let (_, certificate) = parse_x509_certificate(chain.first()?).ok()?;
    let (dates, now) = (certificate.validity(), ASN1Time::now().timestamp());
    if dates.not_after.timestamp() < now {
        Some(format!("the certificate expired on {}", dates.not_after))
    } else if dates.not_before.timestamp() > now + CLOCK_SLACK {
        Some(format!("the certificate is not valid before {}", dates.not_before))
    } else {
        None
    }
}

fn issues(issuer: &X509Certificate<'_>, certificate: &X509Certificate<'_>) -> bool {
    issuer.subject().as_raw() == certificate.issuer().as_raw()
}

/// The places of the certificates in the order of a chain. Any that do not belong to it come last.
fn in_order(all: &[X509Certificate<'_>]) -> Vec<usize> {
    let mut left: Vec<_> = (0..all.len()).collect();
    let is_issuer =
        |at: usize| (0..all.len()).any(|other| other != at && issues(&all[at], &all[other]));
    let mut next = left.iter().copied().min_by_key(|&at| (is_issuer(at), all[at].is_ca()));
    let mut order = Vec::new();
    while let Some(last) = next {
        order.push(last);
        left.retain(|&at| at != last);
        next = left.iter().copied().find(|&at| issues(&all[at], &all[last]));
    }
    [order, left].concat()
}
