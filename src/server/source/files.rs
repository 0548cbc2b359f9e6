//! Finds and reads rule files.

use std::{
    collections::BTreeSet,
    fs::{self, Metadata},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use crate::rules::{File, MAX_FILE_BYTES, RuleError};

/// The extensions of what editors, patch tools and file managers leave behind.
const LEFTOVER_EXTENSIONS: [&str; 9] = [
    "swp", "swo", "swn", "swx", "bak", "orig", "rej", "tmp", "DS_Store",
];
/// Past this, the path is more likely a mistake, such as `/`, than a folder of rules.
const MAX_FILES: usize = 100_000;

#[derive(Clone)]
pub(crate) struct FileLocation {
    /// A file, or a folder that is read recursively.
    pub path: PathBuf,
    /// Under `RUNTIME_WATCH_ROOT` the folder need not exist, and `config.yaml` beside `config/`
    /// is read too.
    pub watched_root: Option<PathBuf>,
    pub skip_dot_files: bool,
    /// The overlay, which is no rule file even if it lies among them.
    pub except: Option<PathBuf>,
}

/// Changes whenever a file's content may have.
#[derive(Clone, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

/// The files of a location, without their content.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct FileListing {
    files: Vec<(PathBuf, Stamp)>,
    /// The real folders that hold the files, or the links to them.
    pub folders: BTreeSet<PathBuf>,
    walked: BTreeSet<PathBuf>,
    dangling_links: Vec<PathBuf>,
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> RuleError {
    RuleError::unreadable(
        path.display().to_string(),
        format!("cannot be read: {cause}"),
    )
}

/// What editors and patch tools leave beside a file.
fn is_leftover(name: &str) -> bool {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    LEFTOVER_EXTENSIONS.contains(&extension)
        || name.ends_with('~')
        || name.starts_with(".#")
        || (name.starts_with('#') && name.ends_with('#'))
        || name.contains("___jb_")
        // Vim tests a folder by making this file.
        || name == "4913"
}

impl FileLocation {
    /// A path from the command line.
    pub fn given(path: &Path) -> Self {
        Self {
            path: path.into(),
            watched_root: None,
            skip_dot_files: true,
            except: None,
        }
    }

    pub fn read(&self) -> Result<Vec<File>, RuleError> {
        self.list()?.read()
    }

    pub(super) fn list(&self) -> Result<FileListing, RuleError> {
        let mut listing = FileListing::default();
        if self.watched_root.is_none() || self.path.exists() {
            self.add(&self.path, &mut listing)?;
        }
        for path in self.beside()? {
            self.add(&path, &mut listing)?;
        }
        Ok(listing)
    }

    /// The files beside the folder that are named after it, under a watched root.
    fn beside(&self) -> Result<Vec<PathBuf>, RuleError> {
        let (Some(root), Some(parent), Some(name)) = (
            &self.watched_root,
            self.path.parent(),
            self.path.file_name(),
        ) else {
            return Ok(Vec::new());
        };
        if !parent.starts_with(root) || !parent.is_dir() {
            return Ok(Vec::new());
        }
        let prefix = format!("{}.", name.display());
        let mut paths = self.entries(parent)?;
        paths.retain(|path| {
            let name = path.file_name().unwrap_or_default();
            name.to_string_lossy().starts_with(&prefix)
        });
        Ok(paths)
    }

    fn entries(&self, folder: &Path) -> Result<Vec<PathBuf>, RuleError> {
        let failed = |error| unreadable(folder, error);
        // A ConfigMap volume holds each file again, under names that start with two dots.
        let hidden = if self.skip_dot_files { "." } else { ".." };
        let mut paths = Vec::new();
        for entry in fs::read_dir(folder).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if !name.starts_with(hidden) && !is_leftover(&name) {
                paths.push(entry.path());
            }
        }
        paths.sort();
        Ok(paths)
    }

    fn add(&self, path: &Path, listing: &mut FileListing) -> Result<(), RuleError> {
        let is_given = path == self.path;
        if !is_given && path.is_symlink() && matches!(path.try_exists(), Ok(false)) {
            listing.dangling_links.push(path.into());
            return Ok(());
        }
        let failed = |error| unreadable(path, error);
        let metadata = fs::metadata(path).map_err(failed)?;
        let real = fs::canonicalize(path).map_err(failed)?;
        if self.is_excepted(&real) {
            return Ok(());
        }
        if listing.files.len() + listing.walked.len() >= MAX_FILES {
            let cause = format!("it holds more than the limit of {MAX_FILES} files");
            return Err(unreadable(&self.path, cause));
        }
        if metadata.is_file() {
            listing.folders.extend(real.parent().map(Path::to_owned));
            listing.files.push((path.into(), Stamp::of(&metadata)));
        } else if metadata.is_dir() {
            let is_new = listing.walked.insert(real.clone());
            if is_new {
                listing.folders.insert(real);
                for entry in self.entries(path)? {
                    self.add(&entry, listing)?;
                }
            }
        } else if is_given {
            return Err(unreadable(path, "it is neither a file nor a folder"));
        }
        Ok(())
    }

    fn is_excepted(&self, real: &Path) -> bool {
        let except = self.except.as_ref().and_then(|it| it.canonicalize().ok());
        except.is_some_and(|except| except == real)
    }
}

impl Stamp {
    fn of(metadata: &Metadata) -> Self {
        Self {
            inode: metadata.ino(),
            size: metadata.size(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}

impl FileListing {
    pub fn read(&self) -> Result<Vec<File>, RuleError> {
        let mut files = Vec::new();
        for (path, _) in &self.files {
            let read = fs::File::open(path)
                .and_then(|it| File::read(path.display().to_string(), it, MAX_FILE_BYTES));
            files.push(read.map_err(|error| unreadable(path, error))?);
        }
        // As empty files they stop nothing, and still get a warning.
        for link in &self.dangling_links {
            files.push(File {
                name: format!("{} (a link to nothing)", link.display()),
                bytes: Vec::new(),
            });
        }
        Ok(files)
    }

    pub fn files_with_content(&self) -> usize {
        let stamps = self.files.iter().map(|(_, stamp)| stamp);
        stamps.filter(|stamp| stamp.size > 0).count()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn folder_with(names: &[&str]) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        for path in names.iter().map(|name| folder.path().join(name)) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "").unwrap();
        }
        folder
    }

    fn names(location: &FileLocation, root: &Path) -> Vec<String> {
        location
            .read()
            .unwrap()
            .iter()
            .map(|file| {
                Path::new(&file.name)
                    .strip_prefix(root)
                    .unwrap()
                    .display()
                    .to_string()
            })
            .collect()
    }

    #[test]
    fn leftovers_and_a_volumes_own_folders_are_skipped() {
        let root = folder_with(&[
            "a.yaml",
            "a.yaml~",
            ".a.yaml.swp",
            "#a.yaml#",
            "4913",
            "..data/a.yaml",
            "sub/b",
            ".hidden",
        ]);
        let location = FileLocation {
            skip_dot_files: false,
            ..FileLocation::given(root.path())
        };
        assert_eq!(
            names(&location, root.path()),
            [".hidden", "a.yaml", "sub/b"]
        );
        assert_eq!(
            names(&FileLocation::given(root.path()), root.path()),
            ["a.yaml", "sub/b"]
        );
    }

    #[test]
    fn a_link_to_an_outer_folder_is_followed_once() {
        let root = folder_with(&["sub/a.yaml"]);
        symlink(root.path(), root.path().join("sub/loop")).unwrap();
        assert_eq!(
            names(&FileLocation::given(root.path()), root.path()),
            ["sub/a.yaml"]
        );
    }

    #[test]
    fn a_link_to_nothing_is_named_and_stops_nothing() {
        let root = folder_with(&["a.yaml"]);
        symlink("gone", root.path().join("old.yaml")).unwrap();
        assert_eq!(
            names(&FileLocation::given(root.path()), root.path()),
            ["a.yaml", "old.yaml (a link to nothing)"]
        );
    }

    #[test]
    fn a_watched_root_adds_the_files_named_after_the_folder() {
        let root = folder_with(&["config.yaml", "configuration.yaml", "certs/a.pem"]);
        let location = FileLocation {
            watched_root: Some(root.path().into()),
            ..FileLocation::given(&root.path().join("config"))
        };
        assert_eq!(names(&location, root.path()), ["config.yaml"]);
        assert!(
            FileLocation::given(&location.path)
                .read()
                .unwrap_err()
                .to_string()
                .contains("config: cannot be read")
        );
    }
}
