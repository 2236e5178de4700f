//! `conform`.

mod verdicts;
