/* The programs for the interface beneath a `dpdk` port. src/dpdk/backing.rs says why. */

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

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
