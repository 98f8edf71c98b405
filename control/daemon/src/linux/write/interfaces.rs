//! The configuration's `interface` and forwarding commands, applied to Linux.

use std::net::IpAddr;

use holdfast_fpm::IfIndex;
use holdfast_linux::{Links, netlink::serialize};
use holdfast_rib_shell::{Address, Config, InterfaceConfig};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::Writer;

const IPV4_FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";
const IPV6_FORWARDING: &str = "/proc/sys/net/ipv6/conf/all/forwarding";
/// `IFALIASZ`, less its terminator.
const LONGEST_ALIAS: usize = 255;

#[derive(Debug, PartialEq, Eq)]
enum Step<'a> {
    SetUp(bool),
    Describe(&'a str),
    Delete(&'a Address),
    Add(&'a Address),
}

fn plan<'a>(old: &'a InterfaceConfig, new: &'a InterfaceConfig) -> Vec<Step<'a>> {
    let mut steps: Vec<_> = old
        .addresses
        .difference(&new.addresses)
        .map(Step::Delete)
        .collect();
    let gains_address = !new.addresses.is_subset(&old.addresses);
    steps.extend(match (old.shutdown, new.shutdown) {
        (Some(true), Some(true)) => None,
        (_, Some(true)) => Some(Step::SetUp(false)),
        (Some(true), _) | (None, Some(false)) => Some(Step::SetUp(true)),
        // As zebra does.
        _ => gains_address.then_some(Step::SetUp(true)),
    });
    if old.description != new.description {
        steps.push(Step::Describe(
            new.description.as_deref().unwrap_or_default(),
        ));
    }
    if old.addresses != new.addresses {
        // All of them, since Linux deletes a subnet's other addresses along with its first.
        steps.extend(new.addresses.iter().map(Step::Add));
    }
    steps
}

impl Step<'_> {
    fn request(&self, index: IfIndex) -> Vec<u8> {
        let mut link = LinkMessage::default();
        link.header.index = index.0;
        match *self {
            Self::Add(address) => {
                let message = RouteNetlinkMessage::NewAddress(address_message(index, address));
                return serialize(message, NLM_F_CREATE | NLM_F_EXCL);
            }
            Self::Delete(address) => {
                let message = RouteNetlinkMessage::DelAddress(address_message(index, address));
                return serialize(message, 0);
            }
            Self::SetUp(up) => {
                link.header.change_mask = LinkFlags::Up;
                link.header.flags.set(LinkFlags::Up, up);
            }
            Self::Describe(text) => {
                let fits = |&(at, it): &(usize, char)| at + it.len_utf8() < LONGEST_ALIAS;
                let alias = text.char_indices().take_while(fits).map(|it| it.1);
                link.attributes
                    .push(LinkAttribute::IfAlias(alias.collect()));
            }
        }
        serialize(RouteNetlinkMessage::SetLink(link), 0)
    }

    fn describe(&self, name: &str) -> String {
        match self {
            Self::SetUp(true) => format!("set {name} up"),
            Self::SetUp(false) => format!("set {name} down"),
            Self::Describe(_) => format!("describe {name}"),
            Self::Delete(address) => format!("delete {address} from {name}"),
            Self::Add(address) => format!("add {address} to {name}"),
        }
    }
}

fn address_message(index: IfIndex, address: &Address) -> AddressMessage {
    let subnet = address.peer.unwrap_or(address.local);
    let mut message = AddressMessage::default();
    message.header.family = match address.ip() {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    };
    (message.header.index, message.header.prefix_len) = (index.0, subnet.prefix_len());
    let attributes = &mut message.attributes;
    attributes.push(AddressAttribute::Local(address.ip()));
    attributes.push(AddressAttribute::Address(subnet.addr()));
    attributes.extend(address.label.clone().map(AddressAttribute::Label));
    // A subnet of two has no broadcast address (RFC 3021).
    if let IpNet::V4(local) = address.local
        && local.prefix_len() < 31
    {
        attributes.push(AddressAttribute::Broadcast(local.broadcast()));
    }
    message
}

impl Writer {
    /// Returns what Linux refused, which is also logged.
    pub fn reconfigure(&self, old: &Config, new: &Config, links: &Links) -> Vec<String> {
        self.interface_configs.replace(new.interfaces.clone());
        let mut refusals = Vec::new();
        for (file, old, new) in [
            (IPV4_FORWARDING, old.ipv4_forwarding, new.ipv4_forwarding),
            (IPV6_FORWARDING, old.ipv6_forwarding, new.ipv6_forwarding),
        ] {
            if let Some(on) = new.filter(|_| old != new)
                && let Err(error) = std::fs::write(file, if on { "1" } else { "0" })
            {
                refusals.push(self.refused(format_args!("write {file}"), error));
            }
        }
        let nothing = InterfaceConfig::default();
        for (index, link) in links.iter() {
            let [old, new] = [old, new].map(|it| it.interfaces.get(&link.name).unwrap_or(&nothing));
            refusals.extend(self.take_steps(index, &link.name, plan(old, new)));
        }
        refusals
    }

    /// For a link that is new, or else has been set up again.
    pub fn configure_link(&self, index: IfIndex, is_new: bool, links: &Links) {
        let name = links.name(index);
        let configs = self.interface_configs.borrow();
        let Some(wanted) = configs.get(&name) else {
            return;
        };
        let nothing = InterfaceConfig::default();
        let steps = match is_new {
            true => plan(&nothing, wanted),
            false => wanted.addresses.iter().map(Step::Add).collect(),
        };
        self.take_steps(index, &name, steps);
    }

    fn take_steps(&self, index: IfIndex, name: &str, steps: Vec<Step>) -> Vec<String> {
        let take = |step: Step| match (self.interfaces.request(&step.request(index), |_| ()), &step)
        {
            (Ok(()), _) => None,
            (Err(refusal), Step::Add(_)) if refusal.errno == libc::EEXIST => None,
            (Err(refusal), Step::Delete(_)) if refusal.is_absence() => None,
            (Err(refusal), _) => Some(self.refused(step.describe(name), refusal)),
        };
        steps.into_iter().filter_map(take).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steps(old: &str, new: &str) -> Vec<String> {
        let [old, new] = [old, new].map(|lines| {
            let text = format!("interface eth0\n{lines}\n");
            let (mut config, _) = Config::parse("test", text.as_bytes()).unwrap();
            config.interfaces.remove("eth0").unwrap_or_default()
        });
        plan(&old, &new)
            .iter()
            .map(|it| it.describe("eth0"))
            .collect()
    }

    #[test]
    fn only_the_difference_is_applied() {
        let (one, two) = (" ip address 192.0.2.1/24\n", " ip address 192.0.2.2/24\n");
        let both = [one, two].concat();
        assert_eq!(steps(&both, &both), [""; 0]);
        assert_eq!(steps("", one), ["set eth0 up", "add 192.0.2.1/24 to eth0"]);
        assert_eq!(
            steps(&both, two),
            ["delete 192.0.2.1/24 from eth0", "add 192.0.2.2/24 to eth0"]
        );
        assert_eq!(
            steps(" shutdown", &format!("{one} shutdown")),
            ["add 192.0.2.1/24 to eth0"]
        );
        assert_eq!(steps(" shutdown", ""), ["set eth0 up"]);
    }
}
