//! The results of a run.

use serde::Serialize;

use super::expectation::Mismatch;
use crate::yaml::{Diagnostic, Place};

#[derive(Default, Serialize)]
pub(super) struct Report {
    pub ok: bool,
    passed: usize,
    pub failed: usize,
    pub tests: Vec<TestResult>,
    /// Mistakes in files, whose tests did not run.
    pub errors: Vec<Diagnostic>,
}

#[derive(Serialize)]
pub(super) struct TestResult {
    #[serde(flatten)]
    pub place: Place,
    pub name: String,
    pub seconds: f64,
    pub failure: Option<Failure>,
    /// Of steps that pass, and perhaps should not.
    pub notes: Vec<Diagnostic>,
}

#[derive(Serialize)]
pub(super) struct Failure {
    #[serde(flatten)]
    pub place: Place,
    /// From 1.
    pub step: usize,
    pub mismatches: Vec<Mismatch>,
    /// What may explain them, or else why the step could not run.
    pub notes: Vec<String>,
}

impl Failure {
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![format!("{}: step {} failed", self.place, self.step)];
        for Mismatch {
            field,
            expected,
            came,
        } in &self.mismatches
        {
            lines.push(format!("  {field}: expected {expected}, got {came}"));
        }
        lines.extend(self.notes.iter().map(|note| format!("  {note}")));
        lines
    }
}

impl Report {
    pub fn add(&mut self, of_file: Result<Vec<TestResult>, Vec<Diagnostic>>) {
        match of_file {
            Ok(tests) => self.tests.extend(tests),
            Err(mistakes) => self.errors.extend(mistakes),
        }
    }

    pub fn conclude(&mut self) {
        self.failed = self.tests.iter().filter(|it| it.failure.is_some()).count();
        self.passed = self.tests.len() - self.failed;
        self.ok = self.passed > 0 && self.failed == 0 && self.errors.is_empty();
    }

    pub fn notes(&self) -> impl Iterator<Item = &Diagnostic> {
        self.tests.iter().flat_map(|it| &it.notes)
    }

    /// The results of each file.
    pub fn files(&self) -> impl Iterator<Item = (&str, &[TestResult])> {
        let files = self
            .tests
            .chunk_by(|one, next| one.place.file == next.place.file);
        files.map(|tests| (&*tests[0].place.file, tests))
    }

    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (file, tests) in self.files() {
            lines.push(file.to_owned());
            for TestResult { name, failure, .. } in tests {
                lines.push(format!(
                    "  {}  {name}",
                    if failure.is_some() { "FAIL" } else { "ok  " }
                ));
                lines.extend(
                    failure
                        .iter()
                        .flat_map(Failure::lines)
                        .map(|it| format!("        {it}")),
                );
            }
        }
        let broken = match self.errors.len() {
            0 => String::new(),
            1 => ", 1 error".into(),
            count => format!(", {count} errors"),
        };
        lines.push(format!(
            "{} passed, {} failed{broken}",
            self.passed, self.failed
        ));
        lines
    }
}
