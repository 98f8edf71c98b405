/* All of DPDK that Holdfast uses. A function that returns int gives a negative errno on failure. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct rte_mbuf;
struct rte_mempool;

/* The fields of an mbuf that locate its frame. burst.c checks them against DPDK's own. */
struct hf_mbuf_head {
	uint8_t *buf_addr;
	uint64_t unused_1;
	uint16_t data_off;
	uint16_t unused_2[9];
	uint32_t pkt_len;
	uint16_t data_len;
};

struct hf_port_facts {
	const char *driver;
	uint32_t max_frame;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t mtu;
	uint8_t mac[6];
	bool rss;
};

/* Sends DPDK's log, and whatever else C code prints, to `sink` from now on. */
void hf_capture_output(void (*sink)(const char *text, size_t len));
int hf_eal_init(int argc, char **argv);
/* Gives this thread an lcore, and so a cache in each pool. False if it had one or none is left. */
bool hf_thread_register(void);
void hf_thread_unregister(void);

/* `room` is the longest frame. Without `dma`, no device reads the buffers by address. */
int hf_pool_create(const char *name, uint32_t count, uint32_t cache, uint16_t room, bool dma,
		   struct rte_mempool **pool);
void hf_pool_free(struct rte_mempool *pool);

/* Finds the port of a device, probing it if need be, and returns its number. */
int hf_port_attach(const char *name, const char *devargs);
void hf_port_detach(uint16_t port);
int hf_port_describe(uint16_t port, struct hf_port_facts *facts);
/* An `mtu` of 0 is the default. No receive offload is on, so VLAN tags stay in their frames. */
int hf_port_start(uint16_t port, uint16_t rx_queues, uint16_t tx_queues, uint16_t descriptors,
		  uint16_t mtu, struct rte_mempool *pool);
int hf_port_receive_multicast(uint16_t port);
int hf_port_set_mac(uint16_t port, const uint8_t mac[6]);
int hf_port_set_mtu(uint16_t port, uint16_t mtu);
int hf_port_set_up(uint16_t port, bool up);
bool hf_port_has_carrier(uint16_t port);
/* Frames that the device lost on the way in. */
uint64_t hf_port_missed(uint16_t port);

uint16_t hf_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t hf_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf *const *mbufs, uint16_t count);
void hf_free_burst(struct rte_mbuf *const *mbufs, uint16_t count);
/* NULL if the pool is empty or the frame is too long. */
struct rte_mbuf *hf_copy_in(struct rte_mempool *pool, const uint8_t *frame, uint16_t len);

/* An IPv4 address takes the first 4 bytes. Numbers are in host order. */
struct hf_fields {
	uint8_t source[16];
	uint8_t destination[16];
	uint16_t source_port;
	uint16_t destination_port;
	uint8_t protocol;
	uint8_t dscp;
	uint8_t ttl;
};

/* For untagged frames that come by `port` to `mac`. Ports are matched in TCP, UDP or SCTP. */
struct hf_flow {
	uint32_t priority;
	uint16_t port;
	uint8_t mac[6];
	bool ipv6;
	struct hf_fields spec;
	struct hf_fields mask;
	/* Otherwise the frames go to the port's receive queues, and the rest is unused. */
	bool forwards;
	uint16_t output;
	uint8_t new_source[6];
	uint8_t new_destination[6];
};

struct rte_flow;

struct hf_flow_handle {
	struct rte_flow *flow;
	/* The port that manages the switch. */
	uint16_t proxy;
};

/* The strings last as long as the device, and may be NULL. */
struct hf_switch_facts {
	const char *device;
	const char *name;
	bool has_switch;
	uint16_t domain;
	uint16_t port;
};

int hf_port_switch(uint16_t port, struct hf_switch_facts *facts);
/* These two give NULL, or the driver's complaint, which lasts until the next call to DPDK. */
const char *hf_flow_create(const struct hf_flow *flow, struct hf_flow_handle *handle);
const char *hf_flow_destroy(const struct hf_flow_handle *handle);
bool hf_flow_count(const struct hf_flow_handle *handle, uint64_t *packets, uint64_t *bytes);
/* `value` and `mask` have `len` bytes each, or are NULL. */
typedef void (*hf_flow_reader)(void *context, const char *name, const uint8_t *value, const uint8_t *mask,
			       size_t len);
/* Shows `read` the attributes, items and actions that a driver would get. It needs no EAL. */
void hf_flow_read_back(const struct hf_flow *flow, hf_flow_reader read, void *context);
