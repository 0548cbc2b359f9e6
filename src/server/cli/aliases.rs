//! The reference's three programs, for when the binary is called by one of their names.

use std::{ffi::OsString, path::Path};

use anyhow::Context;

use super::{
    check::Check,
    client::ClientArgs,
    common::{CommandResult, Subject, print},
    serve::Serve,
};

const DEFAULT_SERVER: &str = "localhost:8081";
const CLIENT_USAGE: &str = "\
usage: ratelimit_client -dial_string HOST:PORT -domain DOMAIN
       -descriptors k=v,k=v [-descriptors ...]
       [-grpc-use-tls] [-grpc-server-ca-file PATH] [-grpc-cert-file PATH -grpc-key-file PATH]
";
const CLIENT_FLAGS_WITH_VALUES: &[&str] = &[
    "dial_string",
    "domain",
    "descriptors",
    "grpc-server-ca-file",
    "grpc-cert-file",
    "grpc-key-file",
];

#[derive(Clone, Copy, PartialEq)]
enum Program {
    Headgate,
    Server,
    ConfigCheck,
    Client,
}

impl Program {
    fn named(path: &OsString) -> Option<Self> {
        match Path::new(path).file_name()?.to_str()? {
            "headgate" => Some(Self::Headgate),
            "ratelimit" => Some(Self::Server),
            "ratelimit_config_check" => Some(Self::ConfigCheck),
            "ratelimit_client" => Some(Self::Client),
            _ => None,
        }
    }
}

/// A container's command follows the image's entrypoint, as in `headgate /bin/ratelimit`. A command
/// that names one of the programs then takes the entrypoint's place.
pub(super) fn without_entrypoint(mut arguments: Vec<OsString>) -> Vec<OsString> {
    if let [entrypoint, command, ..] = arguments.as_slice() {
        let is_flag = command.as_encoded_bytes().starts_with(b"-");
        let is_program = !is_flag && Program::named(command).is_some();
        if is_program && Program::named(entrypoint) == Some(Program::Headgate) {
            arguments.remove(0);
        }
    }
    arguments
}

/// `None` unless the first argument names one of the reference's programs.
pub(super) fn run(arguments: &[OsString]) -> Option<CommandResult> {
    let (program, flags) = arguments.split_first()?;
    match Program::named(program)? {
        Program::Headgate => None,
        // The reference lets a new process bind its ports while the old one drains.
        Program::Server => Some(Serve::default().run(true)),
        Program::ConfigCheck => Some(config_check(&GoFlags::parse(flags, &["config_dir"]))),
        Program::Client => Some(client(&GoFlags::parse(flags, CLIENT_FLAGS_WITH_VALUES))),
    }
}

fn config_check(flags: &GoFlags) -> CommandResult {
    const USAGE: &str = "usage: ratelimit_config_check -config_dir DIR [-merge_domain_configs]";
    if flags.wants_help() {
        return print(format!("{USAGE}\n"));
    }
    let folder = flags.last("config_dir").context(USAGE)?;
    Check {
        paths: vec![folder.into()],
        merge_domains: flags.is_on("merge_domain_configs"),
        ..Check::default()
    }
    .run()
}

fn client(flags: &GoFlags) -> CommandResult {
    if flags.wants_help() {
        return print(CLIENT_USAGE);
    }
    let tls = flags.is_on("grpc-use-tls");
    let file = |name| flags.last(name).filter(|_| tls).map(Into::into);
    let descriptors = flags
        .all("descriptors")
        .map(str::parse)
        .collect::<Result<_, crate::Error>>()?;
    let client = ClientArgs {
        server: Some(flags.last("dial_string").unwrap_or(DEFAULT_SERVER).into()),
        subject: Subject {
            domain: flags.last("domain").unwrap_or_default().into(),
            descriptors,
        },
        hits: None,
        refund: false,
        tls,
        ca_file: file("grpc-server-ca-file"),
        server_name: None,
        cert_file: file("grpc-cert-file"),
        key_file: file("grpc-key-file"),
    };
    client.run()
}

/// `-name value` or `-name=value`, with one dash or two. Anything else is ignored.
struct GoFlags(Vec<(String, String)>);

impl GoFlags {
    /// The flags that are not `with_values` are switches.
    fn parse(arguments: &[OsString], with_values: &[&str]) -> Self {
        let mut arguments = arguments.iter().map(|argument| argument.to_string_lossy());
        let mut flags = Vec::new();
        while let Some(argument) = arguments.next() {
            let Some(flag) = argument.strip_prefix("--").or(argument.strip_prefix('-')) else {
                continue;
            };
            if let Some((name, value)) = flag.split_once('=') {
                flags.push((name.into(), value.into()));
            } else if with_values.contains(&flag) {
                let value = arguments.next().unwrap_or_default();
                flags.push((flag.into(), value.into()));
            } else {
                flags.push((flag.into(), "true".into()));
            }
        }
        Self(flags)
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(flag, _)| flag == name)
            .map(|(_, value)| value.as_str())
    }

    fn last(&self, name: &str) -> Option<&str> {
        self.all(name).last().filter(|value| !value.is_empty())
    }

    fn is_on(&self, name: &str) -> bool {
        self.last(name)
            .is_some_and(|value| ["1", "t", "true"].contains(&value.to_lowercase().as_str()))
    }

    fn wants_help(&self) -> bool {
        self.is_on("h") || self.is_on("help")
    }
}
