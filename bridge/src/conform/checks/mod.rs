//! The checks.

/// Each entry is a name, the rule's standing, the rule, and the function that tries it.
macro_rules! checks {
    ($($name:literal, $standing:ident, $rule:literal, $run:ident;)*) => {
        pub(super) const CHECKS: &[super::common::Check] = &[$(super::common::Check {
            name: $name,
            standing: crate::conform::finding::Standing::$standing,
            rule: $rule,
            run: |probe| Box::pin($run(probe)),
        }),*];
    };
}

mod authentication;
mod chains;
pub(super) mod common;
mod instructions;
mod side_by_side;
mod tampering;

pub(super) fn all() -> impl Iterator<Item = &'static common::Check> {
    [
        authentication::CHECKS,
        chains::CHECKS,
        tampering::CHECKS,
        instructions::CHECKS,
        side_by_side::CHECKS,
    ]
    .into_iter()
    .flatten()
}
