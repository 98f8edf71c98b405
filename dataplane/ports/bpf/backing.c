/* The programs for the interface beneath a `dpdk` port. src/dpdk/backing.rs says why. */

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

/* It holds holdfast_drop while the daemon lives: see src/dpdk/tc.rs. */
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} verdict SEC(".maps");

SEC("classifier")
int holdfast_gate(struct __sk_buff *packet)
{
	/* This returns only if the table is empty. The packet then goes on to the next filter. */
	bpf_tail_call(packet, &verdict, 0);
	return TC_ACT_UNSPEC;
}

SEC("classifier")
int holdfast_drop(struct __sk_buff *packet)
{
	return TC_ACT_SHOT;
}

/* With `frags` it may be attached at any MTU. */
SEC("xdp.frags")
int holdfast_pass(struct xdp_md *context)
{
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "MIT OR Apache-2.0";
