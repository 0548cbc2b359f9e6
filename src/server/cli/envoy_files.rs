//! Loads the files of Envoy that a command names.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use clap::Args;

use crate::{
    envoy::{self, Config, MAX_FILE_BYTES, Version},
    rules::File,
    yaml::{Diagnostic, Diagnostics, Place},
};

#[derive(Args, Default)]
pub(super) struct EnvoyFiles {
    /// Envoy's bootstrap, its /config_dump, or manifests with Istio's EnvoyFilter; it may be repeated, and - is stdin
    #[arg(long, value_name = "FILE")]
    pub envoy: Vec<PathBuf>,
    /// The version of that Envoy, such as 1.39 [default: the dump's, or the newest]
    #[arg(long, value_name = "VERSION", requires = "envoy")]
    pub envoy_version: Option<Version>,
}

impl EnvoyFiles {
    pub fn is_empty(&self) -> bool {
        self.envoy.is_empty()
    }

    /// The configuration, and its findings that need no rules.
    pub fn load(&self) -> Result<(Config, Diagnostics), Diagnostic> {
        let mut files: Vec<File> = Vec::new();
        for (index, path) in self.envoy.iter().enumerate() {
            if !self.envoy[..index].contains(path) {
                files.push(read(path)?);
            }
        }
        let (config, mut diagnostics) = envoy::read(&files, self.envoy_version)?;
        envoy::check_alone(&config, &mut diagnostics);
        Ok((config, diagnostics))
    }

    /// For a command that does as Envoy would, whatever `check` finds.
    pub fn config(&self) -> anyhow::Result<Config> {
        let loaded = self.load().map(|(config, _)| config);
        loaded.map_err(|mistake| anyhow::anyhow!("{mistake}"))
    }
}

fn read(path: &Path) -> Result<File, Diagnostic> {
    let is_stdin = path == "-";
    let name = if is_stdin {
        "standard input".into()
    } else {
        path.display().to_string()
    };
    let place = Place::whole(name.as_str());
    let file = if is_stdin {
        File::read(name, io::stdin(), MAX_FILE_BYTES)
    } else if path.is_dir() {
        let message = "this is a folder; name each of Envoy's files with an --envoy of its own";
        return Err(Diagnostic::new(&place, message));
    } else {
        fs::File::open(path).and_then(|it| File::read(name, it, MAX_FILE_BYTES))
    };
    file.map_err(|cause| Diagnostic::new(&place, cause))
}
