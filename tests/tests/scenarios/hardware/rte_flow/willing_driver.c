/* Preloaded in place of DPDK's rte_flow. It takes every flow, carries out none, and writes those
 * that forward to $FLOW_LOG. */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <rte_flow.h>

struct rte_flow {
	char text[64];
};

static void note(char sign, const struct rte_flow *flow)
{
	int log = open(getenv("FLOW_LOG"), O_WRONLY | O_APPEND);

	if (flow->text[0])
		dprintf(log, "%c %s\n", sign, flow->text);
	close(log);
}

struct rte_flow *rte_flow_create(uint16_t port, const struct rte_flow_attr *attr, const struct rte_flow_item items[],
				 const struct rte_flow_action actions[], struct rte_flow_error *error)
{
	struct rte_flow *flow = calloc(1, sizeof(*flow));
	const struct rte_flow_item_ethdev *input = items[0].spec;
	const uint8_t *mac = NULL;

	for (; actions->type != RTE_FLOW_ACTION_TYPE_END; actions++) {
		const struct rte_flow_action_ethdev *output = actions->conf;

		if (actions->type == RTE_FLOW_ACTION_TYPE_SET_MAC_DST)
			mac = actions->conf;
		if (actions->type == RTE_FLOW_ACTION_TYPE_REPRESENTED_PORT)
			snprintf(flow->text, sizeof(flow->text), "%u>%u %02x:%02x:%02x:%02x:%02x:%02x", input->port_id,
				 output->port_id, mac[0], mac[1], mac[2], mac[3], mac[4], mac[5]);
	}
	note('+', flow);
	return flow;
}

int rte_flow_destroy(uint16_t port, struct rte_flow *flow, struct rte_flow_error *error)
{
	note('-', flow);
	free(flow);
	return 0;
}

int rte_flow_query(uint16_t port, struct rte_flow *flow, const struct rte_flow_action *action, void *data,
		   struct rte_flow_error *error)
{
	*(struct rte_flow_query_count *)data =
		(struct rte_flow_query_count){ .hits_set = 1, .bytes_set = 1, .hits = 13, .bytes = 1586 };
	return 0;
}
