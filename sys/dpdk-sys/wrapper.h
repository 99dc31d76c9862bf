#include <rte_dev.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_memory.h>

/* Macros and unions that bindgen cannot express the same way for every DPDK release. */

static inline int tailcast_errno(void) { return rte_errno; }

static inline int tailcast_log_to_stderr(void) { return rte_openlog_stream(stderr); }

static inline uint8_t *tailcast_mbuf_data(struct rte_mbuf *mbuf) { return rte_pktmbuf_mtod(mbuf, uint8_t *); }

static inline uint16_t tailcast_mbuf_len(const struct rte_mbuf *mbuf) { return mbuf->data_len; }

static inline void tailcast_mbuf_set_len(struct rte_mbuf *mbuf, uint16_t len)
{
	mbuf->data_len = len;
	mbuf->pkt_len = len;
}

static inline uint64_t tailcast_rss_udp(void) { return RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP; }

static inline uint64_t tailcast_tx_multi_segs(void) { return RTE_ETH_TX_OFFLOAD_MULTI_SEGS; }

static inline bool tailcast_iova_is_virtual(void) { return rte_eal_iova_mode() == RTE_IOVA_VA; }

/* A count of the mbufs that are attached to some memory, and of one holder more, so that DPDK never frees it. */

static inline void tailcast_never_called(void *address, void *opaque) { (void)address, (void)opaque; }

static inline void tailcast_attached_init(struct rte_mbuf_ext_shared_info *attached)
{
	attached->free_cb = tailcast_never_called;
	rte_mbuf_ext_refcnt_set(attached, 1);
}

static inline uint16_t tailcast_attached_count(const struct rte_mbuf_ext_shared_info *attached)
{
	return rte_mbuf_ext_refcnt_read(attached) - 1;
}

/* Makes a frame of the first `len` bytes of `first`, then `body` where it lies, and then a copy of `trailer`. */
static inline bool tailcast_mbuf_chain(struct rte_mbuf *first, uint16_t len, const uint8_t *body, uint16_t body_len,
		const uint8_t *trailer, uint16_t trailer_len, struct rte_mbuf_ext_shared_info *attached)
{
	struct rte_mbuf *rest[2];

	if (rte_pktmbuf_alloc_bulk(first->pool, rest, 2) != 0)
		return false;
	/* Only this thread's calls to the driver free these mbufs, so the count needs no locked instruction. */
	rte_mbuf_ext_refcnt_set(attached, rte_mbuf_ext_refcnt_read(attached) + 1);
	rte_pktmbuf_attach_extbuf(rest[0], (void *)(uintptr_t)body, (rte_iova_t)(uintptr_t)body, body_len, attached);
	rest[0]->data_len = body_len;
	rest[0]->next = rest[1];
	memcpy(rte_pktmbuf_mtod(rest[1], void *), trailer, trailer_len);
	rest[1]->data_len = trailer_len;
	first->data_len = len;
	first->pkt_len = (uint32_t)len + body_len + trailer_len;
	first->nb_segs = 3;
	first->next = rest[0];
	return true;
}
