/* The packet path. */
#include <assert.h>
#include <string.h>

#include <rte_ethdev.h>
#include <rte_mbuf.h>

#include "shim.h"

#define SAME_FIELD(field)                                                                       \
	static_assert(offsetof(struct hf_mbuf_head, field) == offsetof(struct rte_mbuf, field) && \
			      RTE_SIZEOF_FIELD(struct hf_mbuf_head, field) ==                   \
				      RTE_SIZEOF_FIELD(struct rte_mbuf, field),                 \
		      "struct rte_mbuf has changed at " #field)
SAME_FIELD(buf_addr);
SAME_FIELD(data_off);
SAME_FIELD(pkt_len);
SAME_FIELD(data_len);

uint16_t hf_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t hf_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf *const *mbufs, uint16_t count)
{
	/* A driver may write to the array that it is given. */
	struct rte_mbuf *scratch[count];

	memcpy(scratch, mbufs, sizeof(scratch));
	return rte_eth_tx_burst(port, queue, scratch, count);
}

void hf_free_burst(struct rte_mbuf *const *mbufs, uint16_t count)
{
	rte_pktmbuf_free_bulk((struct rte_mbuf **)mbufs, count);
}

struct rte_mbuf *hf_copy_in(struct rte_mempool *pool, const uint8_t *frame, uint16_t len)
{
	struct rte_mbuf *mbuf = rte_pktmbuf_alloc(pool);
	char *data = mbuf ? rte_pktmbuf_append(mbuf, len) : NULL;

	if (!data) {
		rte_pktmbuf_free(mbuf);
		return NULL;
	}
	memcpy(data, frame, len);
	return mbuf;
}
