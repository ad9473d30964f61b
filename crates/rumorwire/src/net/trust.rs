//! From cluster keys to TLS.
//!
//! Every holder of a key derives the same Ed25519 authority from it, and issues itself a
//! certificate. A connection uses one key at both ends, which the dialer names in its server name.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, DnValue, IsCa, Issuer, KeyPair,
    PKCS_ED25519, date_time_ymd,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::time_provider::TimeProvider;
use rustls::{CipherSuite, ClientConfig, NamedGroup, RootCertStore, ServerConfig};

use crate::ClusterKey;

/// What comes before the seed in an Ed25519 private key, as PKCS #8 (RFC 8410, section 7).
const PKCS8_PREFIX: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The keys that a node trusts. The first is in use.
pub(crate) struct Trust(Vec<Credentials>);

/// The TLS settings for dialling and for accepting under one cluster key.
pub(super) struct Credentials {
    fingerprint: String,
    pub name: ServerName<'static>,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

/// Makes certificates valid whatever the clock says: only the cluster key decides who is trusted.
#[derive(Debug)]
struct FixedTime;

impl Trust {
    pub fn new(keys: &[ClusterKey]) -> Result<Self, Failure> {
        keys.iter().map(Credentials::new).collect::<Result<_, _>>().map(Self)
    }

    pub fn fingerprints(&self) -> Vec<String> {
        self.0.iter().map(|credentials| credentials.fingerprint.clone()).collect()
    }

    pub(super) fn credentials(&self) -> &[Credentials] {
        &self.0
    }
}

impl Credentials {
    fn new(key: &ClusterKey) -> Result<Self, Failure> {
        let fingerprint = key.fingerprint();
        let name = format!("k{fingerprint}.rumorwire");

        let (authority, roots) = authority(key)?;
        let own_key = KeyPair::generate_for(&PKCS_ED25519)?;
        let own = certificate("Rumorwire node", vec![name.clone()])?;
        let chain = vec![own.signed_by(&own_key, &authority)?.into()];
        let private_key = PrivateKeyDer::Pkcs8(own_key.serialize_der().into());

        let provider = Arc::new(provider());
        let mut client = ClientConfig::builder_with_details(provider.clone(), Arc::new(FixedTime))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), private_key.clone_key())?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone());
        let mut server = ServerConfig::builder_with_details(provider, Arc::new(FixedTime))
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier.build()?)
            .with_single_cert(chain, private_key)?;
        // Every connection proves the key anew.
        client.resumption = rustls::client::Resumption::disabled();
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let (client, server) = (Arc::new(client), Arc::new(server));
        Ok(Self { fingerprint, name: name.try_into()?, client, server })
    }
}

/// The key's authority, to sign with and to verify against. Its name and key are part of the
/// protocol: nodes of any two releases must derive the same bytes.
fn authority(key: &ClusterKey) -> Result<(Issuer<'static, KeyPair>, Arc<RootCertStore>), Failure> {
    let seed = PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], &key.derive("authority")].concat());
    let signing_key = KeyPair::from_pkcs8_der_and_sign_algo(&seed, &PKCS_ED25519)?;
    let mut authority = certificate("Rumorwire cluster", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    let mut roots = RootCertStore::empty();
    roots.add(authority.self_signed(&signing_key)?.into())?;
    Ok((Issuer::new(authority, signing_key), Arc::new(roots)))
}

/// Sets every field that peers check, so that a change in rcgen's defaults cannot alter them.
fn certificate(subject: &str, names: Vec<String>) -> Result<CertificateParams, Failure> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, DnValue::Utf8String(subject.into()));
    (params.not_before, params.not_after) = (date_time_ymd(1975, 1, 1), date_time_ymd(4096, 1, 1));
    Ok(params)
}

fn provider() -> CryptoProvider {
    #[allow(deprecated, reason = "as fast here as aws-lc-rs, and far quicker to build")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|it| it.suite() != CipherSuite::TLS13_AES_128_GCM_SHA256);
    // A listener that is offered P-384 insists on it, and that takes most of a handshake's time.
    provider.kx_groups.retain(|it| it.name() == NamedGroup::X25519);
    provider
}

impl TimeProvider for FixedTime {
    /// A day in 2033, on which every node's certificate is valid.
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(2_000_000_000)))
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use rustls::client::{ResolvesClientCert, Resumption};
    use rustls::sign::CertifiedKey;
    use rustls::{CertificateError, HandshakeKind, SignatureScheme};
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpStream;
    use tokio_rustls::TlsConnector;

    use super::*;
    use crate::Node;

    #[derive(Debug)]
    struct NoCertificate;

    impl ResolvesClientCert for NoCertificate {
        fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
            None
        }

        fn has_certs(&self) -> bool {
            false
        }
    }

    fn client_of(key: &ClusterKey) -> ClientConfig {
        ClientConfig::clone(&Credentials::new(key).unwrap().client)
    }

    /// Names `key` to the node. A dialer learns that it was refused only when it reads.
    async fn dial(
        node: &Node,
        key: &ClusterKey,
        client: &Arc<ClientConfig>,
    ) -> io::Result<Option<HandshakeKind>> {
        let (name, connector) =
            (Credentials::new(key).unwrap().name, TlsConnector::from(client.clone()));
        let mut stream =
            connector.connect(name, TcpStream::connect(node.local_addr()).await?).await?;
        stream.read_u8().await?;
        Ok(stream.get_ref().1.handshake_kind())
    }

    #[tokio::test]
    async fn naming_a_key_does_not_do_for_holding_it() {
        let (key, other) = (ClusterKey::generate(), ClusterKey::generate());
        let node = Node::builder().key(key.clone()).start().await.unwrap();
        let mut client = client_of(&key);
        dial(&node, &key, &client.clone().into()).await.unwrap();
        for certificate in [client_of(&other).client_auth_cert_resolver, Arc::new(NoCertificate)] {
            client.client_auth_cert_resolver = certificate;
            assert!(dial(&node, &key, &client.clone().into()).await.is_err());
        }
    }

    #[tokio::test]
    async fn a_dialer_checks_who_signed_the_listeners_certificate() {
        let (key, other) = (ClusterKey::generate(), ClusterKey::generate());
        let node = Node::builder().key(other.clone()).start().await.unwrap();
        // The name is the one that the listener's certificate has, so only its signature is wrong.
        let error = dial(&node, &other, &client_of(&key).into()).await.unwrap_err();
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
        assert_eq!(cause, Some(&rustls::Error::InvalidCertificate(CertificateError::BadSignature)));
    }

    #[tokio::test]
    async fn no_session_outlasts_the_removal_of_its_key() {
        let (new, old) = (ClusterKey::generate(), ClusterKey::generate());
        let node = Node::builder().key(new).key(old.clone()).start().await.unwrap();
        let mut client = client_of(&old);
        client.resumption = Resumption::default();
        let client = Arc::new(client);
        for _ in 0..2 {
            assert_eq!(dial(&node, &old, &client).await.unwrap(), Some(HandshakeKind::Full));
        }
        node.keys().remove(&old.fingerprint()).await.unwrap();
        assert!(dial(&node, &old, &client).await.is_err());
    }

    #[test]
    fn what_derives_from_a_key_never_changes() {
        let key = ClusterKey::from_bytes(&[7; 32]).unwrap();
        assert_eq!(Credentials::new(&key).unwrap().name.to_str(), "k2e584e04145b8998.rumorwire");
        let anchor = &authority(&key).unwrap().1.roots[0];
        assert_eq!(
            &anchor.subject[..],
            b"\x31\x1a\x30\x18\x06\x03U\x04\x03\x0c\x11Rumorwire cluster"
        );
        assert_eq!(anchor.subject_public_key_info[10..18], [17, 199, 5, 121, 92, 104, 98, 97]);
    }
}
