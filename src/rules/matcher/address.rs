//! IP addresses and networks, in any of their spellings.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// How many bits of an IPv4-mapped IPv6 address come before the IPv4 address.
const MAPPED_PREFIX: u8 = 96;

/// A rule's range, or one address.
pub(in crate::rules) fn parse_range(text: &str) -> Option<IpNet> {
    let network = if text.contains('/') {
        text.parse::<IpNet>().ok()?.trunc()
    } else {
        text.parse::<IpAddr>().ok()?.into()
    };
    Some(unmapped(network))
}

/// A request's value: an address, with or without a port, or the network that Envoy masked it to.
pub(in crate::rules) fn parse(text: &str) -> Option<IpNet> {
    if let Some(network) = parse_range(text) {
        return Some(network);
    }
    let host = match text.rsplit_once(':') {
        Some((host, port)) if is_port(port) && (host.ends_with(']') || !host.contains(':')) => host,
        _ => text,
    };
    let address = match host.strip_prefix('[') {
        Some(rest) => without_zone(rest.strip_suffix(']')?)?,
        None => host.parse().ok().or_else(|| without_zone(host))?,
    };
    Some(unmapped(address.into()))
}

fn is_port(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit()) && text.parse::<u16>().is_ok()
}

/// An IPv6 address, which may name its interface, as in `fe80::1%eth0`.
fn without_zone(text: &str) -> Option<IpAddr> {
    let address = text.split_once('%').map_or(text, |(address, _)| address);
    address.parse::<Ipv6Addr>().ok().map(IpAddr::from)
}

/// An IPv4-mapped network is the IPv4 network that it stands for.
fn unmapped(network: IpNet) -> IpNet {
    let address = network.addr().to_canonical();
    match network.prefix_len().checked_sub(MAPPED_PREFIX) {
        Some(length) if address.is_ipv4() => IpNet::new(address, length).unwrap_or(network),
        _ => network,
    }
}

/// The IPv4 client behind an IPv6 address that a translator or a tunnel has given it. All the
/// clients of one of those share a network.
pub(in crate::rules) fn translated(network: IpNet) -> Option<Ipv4Addr> {
    let IpNet::V6(network) = network else {
        return None;
    };
    let last_bits = network.addr().to_bits() as u32;
    let client: Ipv4Addr = match network.addr().segments() {
        _ if network.prefix_len() < network.max_prefix_len() => return None,
        // NAT64 (RFC 6052), and SIIT (RFC 2765).
        [0x64, 0xff9b, 0, 0, 0, 0, ..] | [0, 0, 0, 0, 0xffff, 0, ..] => last_bits.into(),
        // Teredo (RFC 4380) inverts it.
        [0x2001, 0, server, ..] if server != 0 => (!last_bits).into(),
        _ => return None,
    };
    // These prefixes carry public addresses alone, and no outsider may pass for an internal client.
    let is_internal = client.is_private() || client.is_loopback() || client.is_link_local();
    (!is_internal).then_some(client)
}

/// Whether it is from a site's own NAT64 (RFC 8215), which may put the IPv4 address anywhere.
pub(in crate::rules) fn is_locally_translated(network: IpNet) -> bool {
    matches!(network, IpNet::V6(it) if matches!(it.addr().segments(), [0x64, 0xff9b, 1, ..]))
}

/// The network of this prefix length around `network`, unless that is already wider.
pub(in crate::rules) fn widen(network: IpNet, length: u8) -> IpNet {
    let length = length.min(network.prefix_len());
    IpNet::new(network.addr(), length).map_or(network, |wider| wider.trunc())
}

/// The canonical text. One address has no prefix length.
pub(in crate::rules) fn spell(network: IpNet) -> String {
    if network.prefix_len() == network.max_prefix_len() {
        network.addr().to_string()
    } else {
        network.to_string()
    }
}
