/* The environment: start-up, logging, threads and memory. */
#include <linux/if_packet.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

#include "shim.h"

static void (*output_sink)(const char *text, size_t len);

static ssize_t write_output(void *cookie __rte_unused, const char *text, size_t len)
{
	output_sink(text, len);
	return len;
}

void hf_capture_output(void (*sink)(const char *text, size_t len))
{
	FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){ .write = write_output });

	if (!stream)
		return;
	output_sink = sink;
	setlinebuf(stream);
	rte_openlog_stream(stream);
	/* EAL, libbpf and libxdp also print directly. Rust does not use these streams. */
	stdout = stderr = stream;
}

int hf_eal_init(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) >= 0)
		return 0;
	return rte_errno ? -rte_errno : -EINVAL;
}

bool hf_thread_register(void)
{
	return rte_lcore_id() == LCORE_ID_ANY && rte_thread_register() == 0;
}

void hf_thread_unregister(void)
{
	rte_thread_unregister();
}

int hf_pool_create(const char *name, uint32_t count, uint32_t cache, uint16_t room, bool dma,
		   struct rte_mempool **pool)
{
	struct rte_pktmbuf_pool_private layout = {
		.mbuf_data_room_size = RTE_PKTMBUF_HEADROOM + room,
	};
	/*
	 * Buffers fit for DMA never cross a page. With small pages that means one to a page, which
	 * doubles the memory and puts every header in the same few cache sets.
	 */
	unsigned int flags = dma || rte_eal_has_hugepages() ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	int result;

	*pool = rte_mempool_create_empty(name, count, sizeof(struct rte_mbuf) + layout.mbuf_data_room_size,
					 cache, sizeof(layout), SOCKET_ID_ANY, flags);
	if (!*pool)
		return -rte_errno;
	result = rte_mempool_set_ops_byname(*pool, rte_mbuf_best_mempool_ops(), NULL);
	if (result == 0) {
		rte_pktmbuf_pool_init(*pool, &layout);
		result = rte_mempool_populate_default(*pool);
	}
	if (result < 0) {
		rte_mempool_free(*pool);
		return result;
	}
	rte_mempool_obj_iter(*pool, rte_pktmbuf_init, NULL);
	return 0;
}

void hf_pool_free(struct rte_mempool *pool)
{
	rte_mempool_free(pool);
}

/*
 * Stands in for libc's. net_af_packet always asks Linux to reassemble IPv4 fragments for its
 * sockets, which a router must not do, and Linux does not let that be undone.
 */
int setsockopt(int fd, int level, int name, const void *value, socklen_t len)
{
	unsigned int fanout;

	if (level == SOL_PACKET && name == PACKET_FANOUT && len == sizeof(fanout)) {
		fanout = *(const unsigned int *)value & ~((unsigned int)PACKET_FANOUT_FLAG_DEFRAG << 16);
		value = &fanout;
	}
	return syscall(SYS_setsockopt, fd, level, name, value, len);
}
