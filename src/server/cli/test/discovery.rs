//! Finds the test files among those of a folder, where rules and Envoy's files may stand too.

use std::{
    collections::HashSet,
    fs, io,
    path::{Path, PathBuf},
};

use crate::{
    rules::{File, MAX_FILE_BYTES, YAML_BOUNDS},
    yaml::{self, Diagnostic, Place, Yaml},
};

const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

#[derive(Default)]
struct Search {
    /// Links may lead to one file twice, or in a circle.
    seen: HashSet<PathBuf>,
    found: Vec<Result<File, Diagnostic>>,
}

/// A path that gives no test is an error, so that a moved folder does not pass unnoticed.
pub(super) fn find(paths: &[PathBuf]) -> Vec<Result<File, Diagnostic>> {
    let mut search = Search::default();
    for path in paths {
        match search.visit(path, true) {
            Ok(true) => {}
            Ok(false) => search.fail(path, "there is no test file here"),
            Err(cause) => search.fail(path, cause),
        }
    }
    search.found
}

impl Search {
    fn fail(&mut self, path: &Path, cause: impl std::fmt::Display) {
        let place = Place::whole(path.display().to_string());
        self.found.push(Err(Diagnostic::new(&place, cause)));
    }

    /// Returns whether there is a test file at or below the path.
    fn visit(&mut self, path: &Path, is_named: bool) -> io::Result<bool> {
        let identity = path.canonicalize()?;
        if self.seen.contains(&identity) {
            return Ok(is_named);
        }
        if !path.is_dir() {
            let file = File::read(
                path.display().to_string(),
                fs::File::open(path)?,
                MAX_FILE_BYTES,
            )?;
            let is_test = is_named || is_meant_as_tests(path, &file);
            if is_test {
                self.seen.insert(identity);
                self.found.push(Ok(file));
            }
            return Ok(is_test);
        }
        self.seen.insert(identity);
        let entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path()));
        let mut entries = entries.collect::<io::Result<Vec<_>>>()?;
        entries.sort();
        let mut has_test = false;
        for entry in entries.iter().filter(|it| is_candidate(it)) {
            match self.visit(entry, false) {
                Ok(found) => has_test |= found,
                Err(cause) => self.fail(entry, cause),
            }
        }
        Ok(has_test)
    }
}

fn is_candidate(path: &Path) -> bool {
    let is_hidden = path
        .file_name()
        .is_some_and(|it| it.as_encoded_bytes().starts_with(b"."));
    let has_extension = path
        .extension()
        .is_some_and(|own| EXTENSIONS.iter().any(|it| own.eq_ignore_ascii_case(it)));
    !is_hidden && (path.is_dir() || has_extension)
}

/// A test file with a slip in it must be found all the same.
fn is_meant_as_tests(path: &Path, file: &File) -> bool {
    let text = yaml::decode(&file.bytes);
    let name = path
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    let is_named_so = name
        .split(['.', '_', '-'])
        .any(|word| matches!(word, "test" | "tests"));
    let Ok(documents) = yaml::parse(&text, YAML_BOUNDS) else {
        let starts_field = |line: &str| {
            line.trim_start_matches(['{', ' ', '"'])
                .starts_with("tests")
        };
        return is_named_so || text.content.lines().any(starts_field);
    };
    let is_tests = |document: &Yaml| {
        let has = |name| document.get(name).is_some();
        let names_rules = document.get("rules").is_some_and(|it| it.text().is_some());
        let is_other =
            has("domain") || has("kind") || has("static_resources") || document.pairs().is_none();
        !is_other && (has("tests") || names_rules || is_named_so)
    };
    documents.iter().any(is_tests) || (is_named_so && documents.iter().all(Yaml::is_null))
}
