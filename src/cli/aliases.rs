//! The reference's three programs, for when the binary is called by one of their names.

use super::{
    Outcome, Subject,
    check::Check,
    client::{Client, DEFAULT_SERVER},
    print,
    serve::Serve,
};

/// `None` if `name` is not one of them.
pub(super) fn run(name: &str, arguments: Vec<String>) -> Option<Outcome> {
    match name {
        // The reference lets a new process bind its ports while the old one drains.
        "ratelimit" => Some(Serve::default().run(true)),
        "ratelimit_config_check" => Some(config_check(&GoFlags::parse(arguments, &["config_dir"]))),
        "ratelimit_client" => {
            let with_values = [
                "dial_string",
                "domain",
                "descriptors",
                "grpc-server-ca-file",
                "grpc-cert-file",
                "grpc-key-file",
            ];
            Some(client(&GoFlags::parse(arguments, &with_values)))
        }
        _ => None,
    }
}

fn config_check(flags: &GoFlags) -> Outcome {
    const USAGE: &str = "usage: ratelimit_config_check -config_dir DIR [-merge_domain_configs]";
    if flags.wants_help() {
        return print(format!("{USAGE}\n"));
    }
    Check {
        path: flags.last("config_dir").ok_or(USAGE)?.into(),
        merge_domains: flags.is_on("merge_domain_configs"),
        ..Check::default()
    }
    .run()
}

fn client(flags: &GoFlags) -> Outcome {
    if flags.wants_help() {
        return print(
            "usage: ratelimit_client -dial_string HOST:PORT -domain DOMAIN -descriptors k=v,k=v [-descriptors ...]\n       \
             [-grpc-use-tls] [-grpc-server-ca-file PATH] [-grpc-cert-file PATH -grpc-key-file PATH]\n",
        );
    }
    let tls = flags.is_on("grpc-use-tls");
    let file = |name| flags.last(name).filter(|_| tls).map(Into::into);
    let descriptors = flags
        .all("descriptors")
        .map(str::parse)
        .collect::<Result<_, crate::Error>>()
        .map_err(|error| error.to_string())?;
    let client = Client {
        server: flags.last("dial_string").unwrap_or(DEFAULT_SERVER).into(),
        subject: Subject {
            domain: flags.last("domain").unwrap_or_default().into(),
            descriptors,
        },
        hits: None,
        refund: false,
        tls,
        ca_file: file("grpc-server-ca-file"),
        cert_file: file("grpc-cert-file"),
        key_file: file("grpc-key-file"),
    };
    client.run()
}

/// `-name value` or `-name=value`, with one dash or two. Anything else is ignored.
struct GoFlags(Vec<(String, String)>);

impl GoFlags {
    /// The flags that are not `with_values` are switches.
    fn parse(arguments: Vec<String>, with_values: &[&str]) -> Self {
        let (mut arguments, mut flags) = (arguments.into_iter(), Vec::new());
        while let Some(argument) = arguments.next() {
            let Some(flag) = argument.strip_prefix("--").or(argument.strip_prefix('-')) else {
                continue;
            };
            flags.push(match flag.split_once('=') {
                Some((name, value)) => (name.into(), value.into()),
                None if with_values.contains(&flag) => {
                    (flag.into(), arguments.next().unwrap_or_default())
                }
                None => (flag.into(), "true".into()),
            });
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
