//! Loads the rules that a command names, as a server with the same variables would.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::common::variables;
use crate::{
    limiter,
    rules::{File, LoadOptions, Overlay, RuleError, Rules},
    server::{
        settings,
        source::{FileLocation, read_file},
    },
    yaml::Diagnostic,
};

pub(super) struct RuleFiles {
    pub paths: Vec<PathBuf>,
    pub overlay: Option<String>,
    pub merge_domains: bool,
}

impl RuleFiles {
    /// The rules, and the settings that shape their counters' keys.
    pub fn load(&self) -> Result<(Rules, limiter::Options), RuleError> {
        let (options, deciding) = self.settings()?;
        let files = self.read(options.overlay_path.as_deref())?;
        Ok((Rules::from_files(&files, options)?, deciding))
    }

    /// The overlay's own warnings, for when the rules are out of reach, as under xDS.
    pub fn check_overlay(&self) -> Result<Vec<Diagnostic>, RuleError> {
        let (options, _) = self.settings()?;
        let overlay = options
            .overlay
            .ok_or_else(|| RuleError::unreadable("--overlay", "the path is empty"))?;
        Ok(overlay.warnings.clone())
    }

    fn settings(&self) -> Result<(LoadOptions, limiter::Options), RuleError> {
        let merge_domains = self.merge_domains.then(|| "true".into());
        let variables = variables([
            ("MERGE_DOMAIN_CONFIG", merge_domains),
            ("RULES_OVERLAY", self.overlay.clone()),
        ]);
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
    fn read(&self, overlay: Option<&Path>) -> Result<Vec<File>, RuleError> {
        let identity = |file: &File| {
            let path = Path::new(&file.name);
            path.canonicalize().unwrap_or_else(|_| path.into())
        };
        let mut seen = HashSet::new();
        let mut files = Vec::new();
        for path in &self.paths {
            let mut found = read_path(path, overlay)?;
            found.retain(|file| !seen.contains(&identity(file)));
            seen.extend(found.iter().map(identity));
            files.append(&mut found);
        }
        Ok(files)
    }
}

fn read_path(path: &Path, except: Option<&Path>) -> Result<Vec<File>, RuleError> {
    if path == "-" {
        const NAME: &str = "standard input";
        let file = read_file(NAME.into(), std::io::stdin());
        return Ok(vec![file.map_err(|it| RuleError::unreadable(NAME, it))?]);
    }
    let location = FileLocation {
        except: except.map(Path::to_owned),
        ..FileLocation::given(path)
    };
    location.read()
}
