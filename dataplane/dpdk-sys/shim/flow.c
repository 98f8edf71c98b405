/* Flows in a device's embedded switch. */
#define ALLOW_EXPERIMENTAL_API /* rte_flow_conv */
#include <netinet/in.h>
#include <string.h>

#include <rte_dev.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_flow.h>

#include "shim.h"

enum { SPEC, MASK };

/* The arrays that a driver is given, and all that they point to. */
struct rule {
	struct rte_flow_attr attr;
	struct rte_flow_item items[5], *next_item;
	struct rte_flow_action actions[6];
	struct rte_flow_item_ethdev input[2];
	struct rte_flow_item_eth eth[2];
	struct rte_flow_item_ipv4 ipv4[2];
	struct rte_flow_item_ipv6 ipv6[2];
	struct rte_flow_item_tcp tcp[2];
	struct rte_flow_item_udp udp[2];
	struct rte_flow_item_sctp sctp[2];
	struct rte_flow_action_count count;
	struct rte_flow_action_set_mac source, destination;
	struct rte_flow_action_ethdev output;
};

#define ADD_ITEM(rule, kind, pair)                                        \
	(*(rule)->next_item++ = (struct rte_flow_item){                   \
		 .type = RTE_FLOW_ITEM_TYPE_##kind,                       \
		 .spec = &(rule)->pair[SPEC],                             \
		 .mask = &(rule)->pair[MASK],                             \
	 })
#define ACTION(kind, config) ((struct rte_flow_action){ RTE_FLOW_ACTION_TYPE_##kind, config })

/* Addresses are copied as bytes, since 24.11 gave IPv6's another type. */
static void set_fields(struct rule *rule, int side, const struct hf_fields *fields)
{
	struct rte_ipv4_hdr *ipv4 = &rule->ipv4[side].hdr;
	struct rte_ipv6_hdr *ipv6 = &rule->ipv6[side].hdr;

	memcpy(&ipv4->src_addr, fields->source, 4);
	memcpy(&ipv4->dst_addr, fields->destination, 4);
	memcpy(&ipv6->src_addr, fields->source, 16);
	memcpy(&ipv6->dst_addr, fields->destination, 16);
	ipv4->next_proto_id = ipv6->proto = fields->protocol;
	ipv4->time_to_live = ipv6->hop_limits = fields->ttl;
	ipv4->type_of_service = fields->dscp << 2;
	ipv6->vtc_flow = rte_cpu_to_be_32((uint32_t)fields->dscp << 22);
	rule->tcp[side].hdr.src_port = rule->udp[side].hdr.src_port = rule->sctp[side].hdr.src_port =
		rte_cpu_to_be_16(fields->source_port);
	rule->tcp[side].hdr.dst_port = rule->udp[side].hdr.dst_port = rule->sctp[side].hdr.dst_port =
		rte_cpu_to_be_16(fields->destination_port);
}

/* Options, extensions and fragments are left to software, which reads past them or acts on them. */
static void match_only_plain_packets(struct rule *rule)
{
	struct rte_flow_item_ipv6 *ipv6 = &rule->ipv6[MASK];

	rule->ipv4[SPEC].hdr.version_ihl = RTE_IPV4_VHL_DEF;
	rule->ipv4[MASK].hdr.version_ihl = 0xff;
	rule->ipv4[MASK].hdr.fragment_offset = RTE_BE16(RTE_IPV4_HDR_MF_FLAG | RTE_IPV4_HDR_OFFSET_MASK);
	rule->ipv6[SPEC].hdr.vtc_flow |= RTE_BE32(0x60000000);
	ipv6->hdr.vtc_flow |= RTE_BE32(0xf0000000);
	ipv6->has_hop_ext = ipv6->has_route_ext = ipv6->has_frag_ext = ipv6->has_dest_ext = 1;
}

static void build_pattern(struct rule *rule, const struct hf_flow *flow)
{
	rule->input[SPEC].port_id = flow->port;
	rule->input[MASK].port_id = UINT16_MAX;
	ADD_ITEM(rule, REPRESENTED_PORT, input);

	memcpy(&rule->eth[SPEC].hdr.dst_addr, flow->mac, RTE_ETHER_ADDR_LEN);
	memset(&rule->eth[MASK].hdr.dst_addr, 0xff, RTE_ETHER_ADDR_LEN);
	rule->eth[SPEC].hdr.ether_type = rte_cpu_to_be_16(flow->ipv6 ? RTE_ETHER_TYPE_IPV6 : RTE_ETHER_TYPE_IPV4);
	rule->eth[MASK].hdr.ether_type = UINT16_MAX;
	rule->eth[MASK].has_vlan = 1;
	ADD_ITEM(rule, ETH, eth);

	set_fields(rule, SPEC, &flow->spec);
	set_fields(rule, MASK, &flow->mask);
	if (flow->forwards)
		match_only_plain_packets(rule);
	if (flow->ipv6)
		ADD_ITEM(rule, IPV6, ipv6);
	else
		ADD_ITEM(rule, IPV4, ipv4);

	if (!flow->mask.source_port && !flow->mask.destination_port)
		return;
	if (flow->spec.protocol == IPPROTO_TCP)
		ADD_ITEM(rule, TCP, tcp);
	else if (flow->spec.protocol == IPPROTO_UDP)
		ADD_ITEM(rule, UDP, udp);
	else
		ADD_ITEM(rule, SCTP, sctp);
}

/* Both arrays end in zeroes, which are END. */
static void build(struct rule *rule, const struct hf_flow *flow)
{
	memset(rule, 0, sizeof(*rule));
	rule->next_item = rule->items;
	rule->attr.transfer = 1;
	rule->attr.priority = flow->priority;
	build_pattern(rule, flow);
	if (!flow->forwards) {
		rule->output.port_id = flow->port;
		rule->actions[0] = ACTION(PORT_REPRESENTOR, &rule->output);
		return;
	}
	memcpy(rule->source.mac_addr, flow->new_source, RTE_ETHER_ADDR_LEN);
	memcpy(rule->destination.mac_addr, flow->new_destination, RTE_ETHER_ADDR_LEN);
	rule->output.port_id = flow->output;
	rule->actions[0] = ACTION(COUNT, &rule->count);
	rule->actions[1] = ACTION(DEC_TTL, NULL);
	rule->actions[2] = ACTION(SET_MAC_SRC, &rule->source);
	rule->actions[3] = ACTION(SET_MAC_DST, &rule->destination);
	rule->actions[4] = ACTION(REPRESENTED_PORT, &rule->output);
}

static const char *complaint(const struct rte_flow_error *error)
{
	return error->message ? error->message : rte_strerror(rte_errno);
}

const char *hf_flow_create(const struct hf_flow *flow, struct hf_flow_handle *handle)
{
	struct rte_flow_error error = { 0 };
	struct rule rule;

	/* Where there is no proxy to be had, the port's own refusal says more. */
	if (rte_flow_pick_transfer_proxy(flow->port, &handle->proxy, NULL) != 0)
		handle->proxy = flow->port;
	build(&rule, flow);
	handle->flow = rte_flow_create(handle->proxy, &rule.attr, rule.items, rule.actions, &error);
	return handle->flow ? NULL : complaint(&error);
}

const char *hf_flow_destroy(const struct hf_flow_handle *handle)
{
	struct rte_flow_error error = { 0 };

	return rte_flow_destroy(handle->proxy, handle->flow, &error) ? complaint(&error) : NULL;
}

bool hf_flow_count(const struct hf_flow_handle *handle, uint64_t *packets, uint64_t *bytes)
{
	struct rte_flow_action_count counter = { 0 };
	struct rte_flow_action actions[] = { ACTION(COUNT, &counter), ACTION(END, NULL) };
	struct rte_flow_query_count count = { 0 };
	struct rte_flow_error error;

	if (rte_flow_query(handle->proxy, handle->flow, actions, &count, &error) != 0)
		return false;
	*packets = count.hits_set ? count.hits : 0;
	*bytes = count.bytes_set ? count.bytes : 0;
	return true;
}

static const char *name_of(enum rte_flow_conv_op op, uintptr_t type)
{
	const char *name = "?";

	rte_flow_conv(op, &name, sizeof(name), (const void *)type, NULL);
	return name;
}

void hf_flow_read_back(const struct hf_flow *flow, hf_flow_reader read, void *context)
{
	struct rule rule;

	build(&rule, flow);
	read(context, "ATTR", (const uint8_t *)&rule.attr, NULL, sizeof(rule.attr));
	for (const struct rte_flow_item *item = rule.items; item->type; item++) {
		struct rte_flow_item bare = { .type = item->type, .spec = item->spec };
		int len = rte_flow_conv(RTE_FLOW_CONV_OP_ITEM, NULL, 0, &bare, NULL) - (int)sizeof(bare);

		read(context, name_of(RTE_FLOW_CONV_OP_ITEM_NAME_PTR, item->type), item->spec, item->mask,
		     RTE_MAX(len, 0));
	}
	for (const struct rte_flow_action *action = rule.actions; action->type; action++) {
		int len = rte_flow_conv(RTE_FLOW_CONV_OP_ACTION, NULL, 0, action, NULL) - (int)sizeof(*action);

		read(context, name_of(RTE_FLOW_CONV_OP_ACTION_NAME_PTR, action->type), action->conf, NULL,
		     RTE_MAX(len, 0));
	}
}

int hf_port_switch(uint16_t port, struct hf_switch_facts *facts)
{
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);

	if (result)
		return result;
	*facts = (struct hf_switch_facts){
		.device = rte_dev_name(info.device),
		.name = info.switch_info.name,
		.has_switch = info.switch_info.domain_id != RTE_ETH_DEV_SWITCH_DOMAIN_ID_INVALID,
		.domain = info.switch_info.domain_id,
		.port = info.switch_info.port_id,
	};
	return 0;
}
