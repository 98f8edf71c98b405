//! The commands of FRR that the RIB knows and does not carry out, by their first words.

use crate::words::Words;

#[derive(Clone, Copy, Debug)]
pub(super) enum Verdict {
    /// Another daemon's, or the terminal's: skipped without a word.
    Foreign,
    /// The same, and it opens a block.
    Section,
    /// zebra's, with no bearing on which routes there are: a warning.
    Ignored,
    /// zebra's, and routes would differ without it: an error, but for its `no` form.
    Refused,
}

/// The commands are separated by commas.
pub(super) type Commands = (Verdict, &'static str);

pub(super) const GLOBAL: &[Commands] = &[
    (
        Verdict::Section,
        "router,bfd,rpki,key chain,line vty,mpls ldp,l2vpn,log extended",
    ),
    (
        Verdict::Foreign,
        "frr version,log,service,password,enable,banner,debug,domainname,username,\
         terminal,access-list,ipv6 access-list,mac access-list,bgp,dump,nhrp,vrrp,\
         ip as-path,ip community-list,ip extcommunity-list,ip large-community-list,\
         ip prefix-list sequence-number,ipv6 prefix-list sequence-number,ospf,mgmt,smux,\
         password-obfuscation,Building configuration...,Current configuration:",
    ),
    (
        Verdict::Ignored,
        "zebra route-map,zebra dplane,zebra protodown,zebra work-queue,zebra zapi-packets,\
         zebra kernel netlink,zebra nexthop kernel,zebra nexthop proto,\
         zebra nexthop resolve-via-backup,zebra on-rib-process,ip table range,mpls label,\
         pbr nexthop-resolve,affinity-map,\
         allow-external-route-update,allow-reserved-ranges,ptm-enable,evpn mh",
    ),
    (
        Verdict::Refused,
        "ip import-table,ipv6 import-table,pseudowire,table,zebra nexthop-group resilience",
    ),
];

/// At the top level, and in a `vrf` block.
pub(super) const VRF: &[Commands] = &[
    (
        Verdict::Foreign,
        "ip pim,ipv6 pim,ip igmp,ipv6 mld,ip msdp,ip ssmpingd,ipv6 ssmpingd",
    ),
    (Verdict::Refused, "vni,netns"),
];

pub(super) const INTERFACE: &[Commands] = &[
    (
        Verdict::Foreign,
        "ip ospf,ipv6 ospf6,ospf,ip rip,ipv6 ripng,ip router,ipv6 router,isis,openfabric,babel,\
         ip pim,ipv6 pim,ip igmp,ipv6 mld,ip multicast boundary,ipv6 multicast boundary,\
         ip nhrp,ipv6 nhrp,tunnel,vrrp,eigrp,delay,ip hello-interval,ip hold-time,\
         ip authentication,ip summary-address,ip split-horizon,mpls bgp",
    ),
    (
        Verdict::Ignored,
        "bandwidth,multicast,mpls enable,mpls disable,ipv6 nd,ip irdp,ptm-enable,link-params",
    ),
    (Verdict::Refused, "evpn mh es-id,evpn mh es-sys-mac"),
    (Verdict::Ignored, "evpn mh"),
];

pub(super) const LINK_PARAMS: &[Commands] = &[(
    Verdict::Foreign,
    "enable,metric,max-bw,max-rsv-bw,unrsv-bw,admin-grp,affinity,affinity-mode,delay,\
     delay-variation,packet-loss,res-bw,ava-bw,use-bw,neighbor,srlg",
)];

pub(super) const GROUP: &[Commands] = &[(Verdict::Refused, "backup-group")];

/// zebra does not apply these actions either.
pub(super) const ROUTE_MAP: &[Commands] = &[(
    Verdict::Foreign,
    "set aggregator,set aigp,set aigp-metric,set as-path,set atomic-aggregate,set comm-list,\
     set community,set distance,set evpn,set extcommunity,set extended-comm-list,\
     set forwarding-address,set ip,\
     set ipv4,set ipv6,set l3vpn,set label-index,set large-comm-list,set large-community,\
     set local-preference,set max-metric,set metric,set metric-type,set min-metric,set origin,\
     set originator-id,set sr-te,set table,set tag,set vpnv4,set weight",
)];

/// What decides whether a clause applies, in hops that the RIB cannot evaluate.
pub(super) const CONDITIONS: &[Commands] = &[(
    Verdict::Foreign,
    "call,match alias,match as-path,match as-path-count,match community,match community-limit,\
     match evpn,match extcommunity,match extcommunity-limit,match ip route-source,\
     match large-community,match local-preference,match mac,match metric,match origin,match peer,\
     match probability,match rpki,match rpki-extcommunity,match script,match source-instance,\
     match source-vrf,match src-peer,match vpn,match multicast-interface,\
     match ip multicast-group,match ip multicast-source,match ipv6 multicast-group,\
     match ipv6 multicast-source",
)];

pub(super) fn find(table: &[Commands], mut words: Words) -> Option<(&'static str, Verdict)> {
    table.iter().find_map(|&(verdict, commands)| {
        let name = commands.split(',').find(|name| words.take(name))?;
        Some((name, verdict))
    })
}
