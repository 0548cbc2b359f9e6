//! Loads the rules that a command names, as a server with the same variables would.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::common::variables;
use crate::{
    limiter,
    rules::{File, LoadOptions, MAX_FILE_BYTES, Overlay, RuleError, Rules},
    server::{
        settings::{self, Variables},
        source::FileLocation,
    },
    yaml::Diagnostic,
};

pub(super) struct RuleFiles {
    pub paths: Vec<PathBuf>,
    pub overlay: Option<String>,
    pub merge_domains: bool,
}

impl RuleFiles {
    pub fn load(&self) -> Result<(Rules, limiter::Options), RuleError> {
        load_rules(&self.paths, self.variables())
    }

    /// The overlay's own warnings, for when the rules are out of reach, as under xDS.
    pub fn check_overlay(&self) -> Result<Vec<Diagnostic>, RuleError> {
        let (options, _) = settings_from(self.variables())?;
        let overlay = options
            .overlay
            .ok_or_else(|| RuleError::unreadable("--overlay", "the path is empty"))?;
        Ok(overlay.warnings.clone())
    }

    fn variables(&self) -> Variables {
        variables([
            (
                "MERGE_DOMAIN_CONFIG",
                self.merge_domains.then(|| "true".into()),
            ),
            ("RULES_OVERLAY", self.overlay.clone()),
        ])
    }
}

/// The rules, and the settings that shape their verdicts and their counters' keys.
pub(super) fn load_rules(
    paths: &[PathBuf],
    variables: Variables,
) -> Result<(Rules, limiter::Options), RuleError> {
    let (options, deciding) = settings_from(variables)?;
    let files = read(paths, options.overlay_path.as_deref())?;
    Ok((Rules::from_files(&files, options)?, deciding))
}

fn settings_from(variables: Variables) -> Result<(LoadOptions, limiter::Options), RuleError> {
    let (mut options, deciding) = settings::only(variables, settings::offline)
        .map_err(|mistakes| RuleError::unreadable("the environment", mistakes))?;
    options.pedantic = true;
    options.reads_manifests = true;
    if let Some(path) = &options.overlay_path {
        let overlay = Overlay::new(read_path(path, None)?, false)?;
        options.overlay = Some(Arc::new(overlay));
    }
    Ok((options, deciding))
}

/// A file that an earlier path has given is not read again.
fn read(paths: &[PathBuf], overlay: Option<&Path>) -> Result<Vec<File>, RuleError> {
    let identity = |file: &File| {
        let path = Path::new(&file.name);
        path.canonicalize().unwrap_or_else(|_| path.into())
    };
    let mut seen = HashSet::new();
    let mut files = Vec::new();
    for path in paths {
        let mut found = read_path(path, overlay)?;
        found.retain(|file| !seen.contains(&identity(file)));
        seen.extend(found.iter().map(identity));
        files.append(&mut found);
    }
    Ok(files)
}

fn read_path(path: &Path, except: Option<&Path>) -> Result<Vec<File>, RuleError> {
    if path == "-" {
        const NAME: &str = "standard input";
        let file = File::read(NAME.into(), std::io::stdin(), MAX_FILE_BYTES);
        return Ok(vec![file.map_err(|it| RuleError::unreadable(NAME, it))?]);
    }
    let location = FileLocation {
        except: except.map(Path::to_owned),
        ..FileLocation::given(path)
    };
    location.read()
}
