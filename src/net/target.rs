//! The names that gRPC gives to servers.

use super::Address;

const DEFAULT_PORT: u16 = 443;

/// A gRPC target, such as `host:port`, `dns:///host:port` or `unix:path`.
#[derive(Debug, PartialEq)]
pub(crate) struct GrpcTarget {
    pub address: Address,
    /// Whether it says which name server to ask, as `dns://10.0.0.10/host:port` does.
    pub has_name_server: bool,
}

impl GrpcTarget {
    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let scheme = scheme.to_ascii_lowercase();
        let (authority, endpoint) = split_authority(rest);
        let address = match scheme.as_str() {
            "unix" => Address::Unix(rest.strip_prefix("//").unwrap_or(rest).into()),
            "unix-abstract" => {
                let name = rest.strip_prefix("//").unwrap_or(rest);
                Address::Unix(format!("@{name}").into())
            }
            // The scheme is a host, even if it is called `dns`.
            _ if rest.parse::<u16>().is_ok() => Address::tcp(text)?,
            "dns" | "passthrough" | "ipv4" | "ipv6" => with_default_port(endpoint)?,
            _ if rest.starts_with("//") => Address::tcp(rest.trim_matches('/'))?,
            _ => Address::tcp(text)?,
        };
        Some(Self {
            address,
            has_name_server: scheme == "dns" && !authority.is_empty(),
        })
    }
}

/// The two parts of `//authority/endpoint`. A lone part is the endpoint.
fn split_authority(text: &str) -> (&str, &str) {
    let text = text.trim_end_matches('/');
    match text.strip_prefix("//") {
        Some(text) => text.split_once('/').unwrap_or(("", text)),
        None => ("", text.trim_start_matches('/')),
    }
}

fn with_default_port(endpoint: &str) -> Option<Address> {
    let is_bare_ip = endpoint.parse::<std::net::IpAddr>().is_ok();
    if endpoint.is_empty() {
        None
    } else if is_bare_ip || endpoint.ends_with(']') || !endpoint.contains(':') {
        Address::tcp(&format!("{endpoint}:{DEFAULT_PORT}"))
    } else {
        Address::tcp(endpoint)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_names_its_server() {
        for (text, address) in [
            ("xds:18000", "xds:18000"),
            ("dns:18000", "dns:18000"),
            ("[::1]:18000", "[::1]:18000"),
            ("dns:xds:18000", "xds:18000"),
            ("dns:/xds:18000", "xds:18000"),
            ("DNS:///xds.local.:18000", "xds.local.:18000"),
            ("dns://xds:18000", "xds:18000"),
            ("dns://10.0.0.10:53/xds:18000", "xds:18000"),
            ("dns:///xds", "xds:443"),
            ("dns:///[::1]", "[::1]:443"),
            ("dns:///::1", "[::1]:443"),
            ("passthrough:///xds:18000", "xds:18000"),
            ("ipv4:10.0.0.1:18000", "10.0.0.1:18000"),
            ("http://xds:18000/", "xds:18000"),
            ("unix:xds.sock", "xds.sock"),
            ("unix:///run/xds.sock", "/run/xds.sock"),
            ("unix-abstract:xds", "@xds"),
        ] {
            let target = GrpcTarget::parse(text).expect(text);
            assert_eq!(target.address.to_string(), address);
            assert_eq!(target.has_name_server, text.contains(":53/"));
        }
        for text in ["", "xds", "dns:///", "xds:///rules", "dns:///xds:http"] {
            assert_eq!(GrpcTarget::parse(text), None, "{text}");
        }
    }
}
