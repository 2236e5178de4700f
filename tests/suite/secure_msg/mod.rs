//! The wire formats and channels of `secure-msg`.

mod properties;
mod vectors;
