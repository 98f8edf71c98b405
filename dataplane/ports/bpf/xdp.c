/*
 * The XDP program of an `xdp` port. Unicast transit frames, IP or MPLS, go to the workers' AF_XDP
 * sockets, and everything else goes to Linux.
 *
 * src/xdp/program.rs loads one copy for each port and fills its maps. The structures here and
 * there must match.
 */

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define VLAN_IDS 4096
#define MAX_QUEUES 4096
#define MAX_LOCAL_PREFIXES (1 << 20)

/* RFC 3032: a label of 20 bits, a traffic class of 3, the bottom-of-stack bit and a TTL of 8. */
#define MPLS_LABEL(entry) ((entry) >> 12)
#define MPLS_BOTTOM 0x100
#define MPLS_IPV4_EXPLICIT_NULL 0
#define MPLS_IPV6_EXPLICIT_NULL 2

/* RFC 4861: the first and the last ICMPv6 type of neighbour discovery. */
#define ND_ROUTER_SOLICITATION 133
#define ND_REDIRECT 137

/* The port's own interface or one of its VLANs. */
struct interface {
	__u8 mac[ETH_ALEN];
	/* What the workers' buffers hold. It is 0 for a VLAN that does not exist, so nothing fits. */
	__u16 max_frame;
	__u32 table;
};

/* The table and the family count as the first 64 bits of the prefix. */
struct prefix {
	__u32 length;
	__u32 table;
	__u32 ip_version;
	__be32 address[4];
};

struct vlan_tag {
	__be16 priority_and_id;
	__be16 ethertype;
};

/* By VLAN id, with 0 for untagged frames. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, VLAN_IDS);
	__type(key, __u32);
	__type(value, struct interface);
} interfaces SEC(".maps");

/* The router's own, broadcast and anycast addresses. The value means nothing. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, MAX_LOCAL_PREFIXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct prefix);
	__type(value, __u8);
} local_prefixes SEC(".maps");

/* By receive queue. Linux removes a socket when it is closed. */
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_QUEUES);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

static __always_inline bool is_local(const struct prefix *destination)
{
	return bpf_map_lookup_elem(&local_prefixes, destination);
}

static __always_inline bool is_ipv4_transit(const struct iphdr *ip, const void *end, __u32 table)
{
	if ((void *)(ip + 1) > end)
		return false;

	/* 255.255/16 has the limited broadcast. The rest of 240/4 is routed. */
	__u32 address = bpf_ntohl(ip->daddr);
	if (IN_MULTICAST(address) || address >> 16 == 0xffff)
		return false;

	struct prefix destination = { 64 + 32, table, 4, { ip->daddr } };
	return !is_local(&destination);
}

static __always_inline bool is_ipv6_transit(const struct ipv6hdr *ip, const void *end, __u32 table)
{
	if ((void *)(ip + 1) > end)
		return false;

	const __be32 *address = ip->daddr.s6_addr32;
	__u16 first_group = bpf_ntohs(ip->daddr.s6_addr16[0]);
	bool is_multicast = (first_group & 0xff00) == 0xff00;
	bool is_link_local = (first_group & 0xffc0) == 0xfe80;
	if (is_multicast || is_link_local)
		return false;

	/* Neighbour discovery can be for an address that is not ours, when Linux is a proxy for it. */
	if (ip->nexthdr == IPPROTO_ICMPV6) {
		const __u8 *type = (void *)(ip + 1);
		if ((void *)(type + 1) > end)
			return false;
		if (*type >= ND_ROUTER_SOLICITATION && *type <= ND_REDIRECT)
			return false;
	}

	struct prefix destination = {
		64 + 128, table, 6, { address[0], address[1], address[2], address[3] }
	};
	return !is_local(&destination);
}

/*
 * What lies beneath a lone explicit null is often for the router itself, so it is judged as IP.
 * Any other stack is for the workers.
 */
static __always_inline bool is_mpls_transit(const __be32 *stack, const void *end, __u32 table)
{
	const void *beneath = stack + 1;
	if (beneath + sizeof(struct iphdr) > end)
		return true;

	__u32 entry = bpf_ntohl(*stack);
	if (!(entry & MPLS_BOTTOM))
		return true;
	switch (MPLS_LABEL(entry)) {
	case MPLS_IPV4_EXPLICIT_NULL:
		return is_ipv4_transit(beneath, end, table);
	case MPLS_IPV6_EXPLICIT_NULL:
		return is_ipv6_transit(beneath, end, table);
	default:
		return true;
	}
}

static __always_inline bool is_same_mac(const __u8 *one, const __u8 *other)
{
	return *(__u32 *)one == *(__u32 *)other && *(__u16 *)(one + 4) == *(__u16 *)(other + 4);
}

static __always_inline bool is_transit(const void *frame, const void *end)
{
	const struct ethhdr *ethernet = frame;
	const void *payload = ethernet + 1;
	if (payload + sizeof(struct iphdr) > end)
		return false;

	__be16 ethertype = ethernet->h_proto;
	__u32 vlan = 0;
	if (ethertype == bpf_htons(ETH_P_8021Q)) {
		const struct vlan_tag *tag = payload;
		vlan = bpf_ntohs(tag->priority_and_id) % VLAN_IDS;
		ethertype = tag->ethertype;
		payload = tag + 1;
		/* A tag with only a priority belongs to no VLAN. */
		if (vlan == 0 || payload + sizeof(struct iphdr) > end)
			return false;
	}

	const struct interface *interface = bpf_map_lookup_elem(&interfaces, &vlan);
	if (!interface || !is_same_mac(ethernet->h_dest, interface->mac))
		return false;
	/* AF_XDP would drop a frame that is longer than its buffers. Linux may yet forward it. */
	if (end - frame > interface->max_frame)
		return false;

	switch (ethertype) {
	case bpf_htons(ETH_P_IP):
		return is_ipv4_transit(payload, end, interface->table);
	case bpf_htons(ETH_P_IPV6):
		return is_ipv6_transit(payload, end, interface->table);
	case bpf_htons(ETH_P_MPLS_UC):
		return is_mpls_transit(payload, end, interface->table);
	default:
		return false;
	}
}

SEC("xdp")
int holdfast(struct xdp_md *context)
{
	if (!is_transit((void *)(long)context->data, (void *)(long)context->data_end))
		return XDP_PASS;
	/* The last argument is the verdict for a queue that has no socket. */
	return bpf_redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
}

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
