//! From the command line's file to a task set.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use presync::taskset::TaskSet;

use crate::Failure;
use crate::args::Common;
use crate::input::{MAX_BYTES, parse};

impl Common {
    /// The file's name in messages.
    pub fn label(&self) -> String {
        if self.is_stdin() { "standard input".into() } else { self.file.display().to_string() }
    }

    fn is_stdin(&self) -> bool {
        self.file == Path::new("-")
    }

    pub fn load(&self) -> Result<TaskSet, Failure> {
        self.load_for_proof().map(|(set, _)| set)
    }

    /// Also gives the first warning that the file was read by a guess.
    pub fn load_for_proof(&self) -> Result<(TaskSet, Option<String>), Failure> {
        let source: io::Result<Box<dyn Read>> = if self.is_stdin() {
            Ok(Box::new(io::stdin()))
        } else {
            File::open(&self.file).map(|file| Box::new(file) as _)
        };
        let mut bytes = Vec::new();
        source
            .and_then(|source| source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| self.failure(error))?;
        let extension = self.file.extension().unwrap_or_default().to_string_lossy();
        let (set, remarks) = parse(&bytes, &extension, self.processors)
            .map_err(|problem| problem.in_file(&self.label()))?;
        remarks.iter().for_each(|remark| crate::tell(&remark.in_file(&self.label())));
        let doubt = remarks.iter().find(|remark| remark.is_doubt);
        Ok((set, doubt.map(|doubt| doubt.in_file(&self.label()).replacen("warning: ", "", 1))))
    }

    /// A note or a warning about the file as a whole.
    pub fn remark(&self, remark: impl std::fmt::Display) {
        crate::tell(&self.failure(remark));
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        format!("{}: {cause}", self.label())
    }

    /// Refuses to write over the task set itself.
    pub fn check_output(&self, output: &Path) -> Result<(), Failure> {
        match (self.file.canonicalize(), output.canonicalize()) {
            (Ok(input), Ok(output)) if input == output => {
                Err(self.failure("the output would overwrite this file"))
            }
            _ => Ok(()),
        }
    }
}
