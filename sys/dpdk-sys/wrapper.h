#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_log.h>
#include <rte_mbuf.h>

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
