//! `presync profile`.
//!
//! The file's events are [`read`], turned into each task's [`moment`]s and put in [`order`]. Each
//! task is [`follow`]ed, and what its jobs do is summed up in a [`series`]. The [`model`] of those is
//! [`print`]ed. No step keeps more than a bounded part of the trace.

mod chains;
mod decode;
mod follow;
mod model;
mod moment;
mod order;
mod pass;
mod print;
mod read;
mod remarks;
mod series;

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use crate::args::Profile;
use crate::{Failure, Report, tell};
use decode::Decoder;
use model::Model;

pub fn command(args: Profile) -> Result<Report, Failure> {
    let is_stdin: bool = args.trace == Path::new("-");
    let label: String =
        if is_stdin { "standard input".into() } else { args.trace.display().to_string() };
    let failure = |cause: String| format!("{label}: {cause}");
    let (source, size): (Box<dyn Read>, u64) = if is_stdin {
        (Box::new(io::stdin().lock()), 0)
    } else {
        let file: File = File::open(&args.trace).map_err(|error| failure(error.to_string()))?;
        let size: u64 = file.metadata().map_or(0, |metadata| metadata.len());
        (Box::new(file), size)
    };

    let (bar, mut decoder) = (progress(size), Decoder::default());
    let source = BufReader::with_capacity(1 << 16, bar.wrap_read(source));
    let outcome: Result<(), String> = read::events(source, |event| decoder.add(event));
    bar.finish_and_clear();
    outcome.map_err(failure)?;

    let (facts, findings) = decoder.finish();
    let model: Model = Model::new(&facts, findings, args.margin).map_err(failure)?;
    // The output usually goes to a file.
    model.warnings().for_each(|warning| tell(&failure(format!("warning: {warning}"))));
    Ok(Report { met: true, print: Box::new(move |out| print::toml(out, &model)) })
}

/// Shown only on a terminal. A pipe has no size.
fn progress(size: u64) -> ProgressBar {
    let template: &str =
        if size == 0 { "reading {bytes}" } else { "reading {wide_bar} {percent:>3}%" };
    ProgressBar::new(size)
        .with_style(ProgressStyle::with_template(template).expect("a valid template"))
}
