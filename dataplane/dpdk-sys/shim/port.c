/* Setting up and steering a port. */
#include <string.h>

#include <rte_dev.h>
#include <rte_ethdev.h>

#include "shim.h"

#define RSS_TYPES (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP)

static int find_port(const char *name, const char *devargs)
{
	struct rte_dev_iterator iterator;
	uint16_t port;

	if (rte_eth_dev_get_port_by_name(name, &port) == 0)
		return port;
	RTE_ETH_FOREACH_MATCHING_DEV(port, devargs, &iterator) {
		rte_eth_iterator_cleanup(&iterator);
		return port;
	}
	return -ENODEV;
}

int hf_port_attach(const char *name, const char *devargs)
{
	uint16_t port;
	int probed = 0, found;

	if (rte_eth_dev_get_port_by_name(name, &port) != 0)
		probed = rte_dev_probe(devargs);
	/* A probe also fails for a device that EAL has probed under another spelling. */
	found = find_port(name, devargs);
	return found < 0 && probed < 0 ? probed : found;
}

void hf_port_detach(uint16_t port)
{
	struct rte_eth_dev_info info;

	if (rte_eth_dev_info_get(port, &info) != 0)
		return;
	rte_eth_dev_stop(port);
	rte_eth_dev_close(port);
	if (rte_eth_find_next_of(0, info.device) == RTE_MAX_ETHPORTS)
		rte_dev_remove(info.device);
}

int hf_port_describe(uint16_t port, struct hf_port_facts *facts)
{
	struct rte_eth_dev_info info;
	struct rte_ether_addr mac;
	int result;

	if ((result = rte_eth_dev_info_get(port, &info)) || (result = rte_eth_macaddr_get(port, &mac)))
		return result;
	*facts = (struct hf_port_facts){
		.driver = info.driver_name,
		.max_frame = RTE_MIN(info.max_rx_pktlen, (uint32_t)info.max_mtu + RTE_ETHER_HDR_LEN + RTE_VLAN_HLEN),
		.max_rx_queues = info.max_rx_queues,
		.max_tx_queues = info.max_tx_queues,
		.rss = info.flow_type_rss_offloads & RSS_TYPES,
	};
	memcpy(facts->mac, mac.addr_bytes, sizeof(facts->mac));
	return rte_eth_dev_get_mtu(port, &facts->mtu);
}

int hf_port_start(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t descriptors,
		  uint16_t mtu, struct rte_mempool *pool)
{
	uint16_t rx_descriptors = descriptors, tx_descriptors = descriptors;
	int socket = rte_eth_dev_socket_id(port);
	struct rte_eth_conf conf = { 0 };
	struct rte_eth_dev_info info;
	int result = rte_eth_dev_info_get(port, &info);

	if (result)
		return result;
	conf.rxmode.mtu = mtu;
	/* There is one pool, and no mbuf is shared. */
	conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
	if (rx_queues > 1 && (info.flow_type_rss_offloads & RSS_TYPES)) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_TYPES;
	}
	result = rte_eth_dev_configure(port, rx_queues, tx_queues, &conf);
	if (!result)
		result = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_descriptors, &tx_descriptors);
	for (uint16_t queue = 0; !result && queue < rx_queues; queue++)
		result = rte_eth_rx_queue_setup(port, queue, rx_descriptors, socket, NULL, pool);
	for (uint16_t queue = 0; !result && queue < tx_queues; queue++)
		result = rte_eth_tx_queue_setup(port, queue, tx_descriptors, socket, NULL);
	return result ? result : rte_eth_dev_start(port);
}

int hf_port_receive_multicast(uint16_t port)
{
	return rte_eth_allmulticast_enable(port) ? rte_eth_promiscuous_enable(port) : 0;
}

int hf_port_set_mac(uint16_t port, const uint8_t mac[6])
{
	struct rte_ether_addr address;

	memcpy(address.addr_bytes, mac, sizeof(address.addr_bytes));
	return rte_eth_dev_default_mac_addr_set(port, &address) ? rte_eth_promiscuous_enable(port) : 0;
}

int hf_port_set_mtu(uint16_t port, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(port, mtu);
}

int hf_port_set_up(uint16_t port, bool up)
{
	return up ? rte_eth_dev_set_link_up(port) : rte_eth_dev_set_link_down(port);
}

bool hf_port_has_carrier(uint16_t port)
{
	struct rte_eth_link link;
	int result = rte_eth_link_get_nowait(port, &link);

	return result == 0 ? link.link_status == RTE_ETH_LINK_UP : result == -ENOTSUP;
}

uint64_t hf_port_missed(uint16_t port)
{
	struct rte_eth_stats stats;

	return rte_eth_stats_get(port, &stats) ? 0 : stats.imissed + stats.ierrors;
}
